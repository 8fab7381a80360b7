package soak

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

const (
	kib          = 1 << 10
	libraryFiles = 16
)

// What a long run must have had.
const (
	collected      = "bytes freed by cfs gc"
	fromDevice     = "bytes that the desk took from the device"
	fromPeers      = "bytes that the desk gave to peers"
	conflictCopies = "conflict copies"
	interrupted    = "steps cut short by a kill"
)

// A world is one volume and all that uses it. Three hosts are one user's, who
// carries a VA between them; the fourth is a colleague's.
type world struct {
	*cfstest.Cluster
	t      *testing.T
	server *cfstest.Server
	// hosts begins with the desk, which is never killed.
	hosts []*host
	desk  *host
	// toDesk is the way from the desk's peers to it.
	toDesk *testbed.Link
	// library has the files that no host changes, and device a copy of most.
	library, device string
	carrier         *carrier
	notes           *notes
	versions        versions
	tally           tally
	// vitals is where processes report on themselves.
	vitals string
}

func newWorld(t *testing.T) *world {
	w := &world{t: t, vitals: t.ArtifactDir(), tally: tally{counts: map[string]int64{}}}
	t.Setenv("CARAVANFS_VITALS", w.vitals)
	w.Cluster = cfstest.New(t)
	w.notes = &notes{world: w}
	w.server = w.Serve("--import", w.fillSource(), "--keep-history", "5s", "--gc-every", "20s")
	w.server.Run("snapshot", "schedule", "set", "main", "soak", "--every", "30s", "--keep", "2")
	colleague := filepath.Join(w.NewDir("keys"), "colleague.key")
	w.server.Run("user", "add", "colleague", "--out", colleague)
	w.server.Run("acl", "set", "main", "colleague", "write")

	wan := testbed.Shape{Rate: 20 * testbed.Mbps, RoundTrip: 10 * time.Millisecond}
	w.desk = w.addHost("desk", "", wan, "--advertise", "none", "--metered")
	w.addHost("laptop", "", wan)
	w.addHost("home", "", testbed.Shape{})
	w.addHost("colleague", colleague, wan, "--metered")
	peers, err := w.desk.Peers()
	cfstest.Check(t, err)
	w.toDesk, err = w.Cluster.Cluster.Link(peers.Sharing, testbed.Shape{})
	cfstest.Check(t, err)
	for _, h := range w.hosts[1:] {
		h.Run("lka", "+peer://"+w.toDesk.Addr())
	}
	w.cfs("mkindex", w.device)
	for _, h := range w.hosts[:2] {
		h.Run("lka", "+"+w.device)
	}
	w.hosts[1].Run("hoard", "add", w.hosts[1].Path("desk"))
	w.carrier = newCarrier(w, w.hosts[:3])
	return w
}

// fillSource makes the folder to import, and the device.
func (w *world) fillSource() string {
	source, random := w.NewDir("source"), newRandom("library")
	w.library, w.device = filepath.Join(source, "library"), w.NewDir("device")
	cfstest.Check(w.t, os.Mkdir(w.library, 0o755))
	for i := range libraryFiles {
		name, data := fmt.Sprint("book", i), noise(random, someSize(random))
		cfstest.Check(w.t, os.WriteFile(filepath.Join(w.library, name), data, 0o644))
		w.versions.add(data)
		if i%4 == 0 {
			data = noise(random, len(data))
		}
		cfstest.Check(w.t, os.WriteFile(filepath.Join(w.device, name), data, 0o644))
	}
	w.notes.startOver(source)
	return source
}

// cfs runs a command on a host that has no mount and no login.
func (w *world) cfs(args ...string) {
	w.t.Helper()
	if out, err := w.NewHost().Cfs(args...); err != nil {
		w.t.Fatal(err, "\n", out)
	}
}

func (w *world) collect() {
	var report struct{ Volumes []struct{ Bytes int64 } }
	cfstest.Check(w.t, json.Unmarshal([]byte(w.server.Run("gc", "--json")), &report))
	for _, v := range report.Volumes {
		w.tally.add(collected, v.Bytes)
	}
}

func (w *world) countLookaside() {
	peers, err := w.desk.Peers()
	cfstest.Check(w.t, err)
	w.tally.add(fromPeers, peers.BytesServed)
	var list struct {
		Sources []struct {
			Kind  string
			Saved int64 `json:"bytes_saved"`
		}
	}
	cfstest.Check(w.t, json.Unmarshal([]byte(w.desk.Run("lka", "--list", "--json")), &list))
	for _, source := range list.Sources {
		if source.Kind == "index" {
			w.tally.add(fromDevice, source.Saved)
		}
	}
}

// A carrier takes the VA from host to host. Each has a path of its own for it.
type carrier struct {
	w     *world
	hosts []*host
	ports map[*host]string
	path  string
	at    *host
}

func newCarrier(w *world, hosts []*host) *carrier {
	c := &carrier{w: w, hosts: hosts, ports: map[*host]string{}, at: hosts[0]}
	var names []string
	for _, h := range hosts {
		c.ports[h], names = filepath.Join(w.NewDir("media"), "key"), append(names, h.Name)
	}
	c.ports[nil], c.path = filepath.Join(w.NewDir("pocket"), "key"), c.ports[c.at]
	c.at.Run("va", "init", c.path, "--hosts", strings.Join(names, ","), "--size", "64MiB")
	for _, h := range hosts[1:] {
		c.leave(true)
		c.arrive(h)
	}
	return c
}

func (c *carrier) move(to *host) {
	cfstest.Check(c.w.t, os.Rename(c.path, c.ports[to]))
	c.path, c.at = c.ports[to], to
}

func (c *carrier) leave(politely bool) {
	if politely && !c.at.down.Load() {
		// Programs go on writing, so some work may stay behind.
		_, err := c.at.Mount.Mount.Run("va", "disconnect")
		if err != nil && !strings.Contains(err.Error(), "only this host has") {
			c.w.t.Fatal(err)
		}
	}
	c.move(nil)
}

func (c *carrier) arrive(h *host) {
	if c.move(h); h.down.Load() {
		return
	}
	// A folder that is moved stays locked until its last host has noticed.
	cfstest.Eventually(c.w.t, "the VA to connect to "+h.Name, func() bool {
		_, err := h.Mount.Mount.Run("va", "connect", c.path)
		if err != nil {
			c.w.t.Log(err)
			time.Sleep(300 * time.Millisecond)
		}
		return err == nil
	})
}

// A tally counts what has happened, for the report.
type tally struct {
	mu     sync.Mutex
	counts map[string]int64
}

func (t *tally) add(what string, n int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.counts[what] += n
}

// newRandom gives each user of chance a sequence of its own.
func newRandom(user string) *rand.Rand {
	var key [32]byte
	copy(key[:], fmt.Sprint(*seed, user))
	return rand.New(rand.NewChaCha8(key))
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

func someSize(random *rand.Rand) int {
	return 1 + random.IntN(pick(random, []int{100, 100, 5 * kib, 5 * kib, 5 * kib, 70 * kib, 70 * kib, 300 * kib, 1300 * kib}))
}

func noise(random *rand.Rand, size int) []byte {
	var key [32]byte
	copy(key[:], fmt.Sprint(random.Uint64()))
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(key).Read(data)
	return data
}
