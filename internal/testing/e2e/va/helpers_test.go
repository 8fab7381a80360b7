package va

import (
	"encoding/json"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// A town has hosts, and a key that is a folder. Each host has a path of its own
// for the key, and plugging it in moves the folder there.
type town struct {
	*cfstest.Cluster
	t       *testing.T
	keyFile string
	// device is where the key is, and at the host that has it, if any.
	device string
	at     *host
	hosts  []*host
}

type host struct {
	*cfstest.Mount
	t    *testing.T
	port string
}

func newTown(t *testing.T, size string, names ...string) *town {
	t.Parallel()
	c := cfstest.New(t)
	w := &town{Cluster: c, t: t, keyFile: filepath.Join(c.NewDir("keys"), "work.key"), device: filepath.Join(c.NewDir("pocket"), "my key")}
	_, err := c.NewHost().Cfs("va", "init", w.device, "--hosts", strings.Join(names, ","), "--key", w.keyFile, "--size", size)
	cfstest.Check(t, err)
	for _, name := range names {
		w.hosts = append(w.hosts, w.join(name))
	}
	return w
}

func (w *town) newPort() string { return filepath.Join(w.NewDir("media"), "my key") }

// join mounts on a new host, and leaves the key there.
func (w *town) join(name string) *host {
	w.t.Helper()
	h := &host{t: w.t, port: w.newPort()}
	w.plug(h)
	h.Mount = w.MountVA(h.port, rig.MountOptions{Name: name, Key: w.keyFile})
	return h
}

func (w *town) move(to string) {
	w.t.Helper()
	cfstest.Check(w.t, os.Rename(w.device, to))
	w.device = to
}

// pull takes the key out without warning.
func (w *town) pull() {
	w.move(w.newPort())
	w.at = nil
}

func (w *town) leave() {
	w.t.Helper()
	if w.at != nil {
		w.at.disconnect()
		w.pull()
	}
}

func (w *town) plug(h *host) {
	w.t.Helper()
	w.leave()
	w.move(h.port)
	w.at = h
}

func (w *town) goTo(h *host) {
	w.t.Helper()
	w.plug(h)
	h.Run("va", "connect")
}

// settle tours the hosts until nothing is left to carry.
func (w *town) settle() {
	w.t.Helper()
	for quiet, stops := 0, 0; quiet < len(w.hosts); stops++ {
		if stops > 20*len(w.hosts) {
			w.t.Fatal("the hosts do not settle")
		}
		h := w.hosts[stops%len(w.hosts)]
		w.goTo(h)
		h.Run("va", "replay")
		s := h.disconnect()
		w.pull()
		quiet++
		for _, other := range s.Hosts {
			if s.Unrecorded != (api.Amount{}) || other.Here && other.Needs != (api.Amount{}) || other.Needs.Bytes > 0 {
				quiet = 0
			}
		}
	}
}

func (w *town) checkAlike(want string) {
	w.t.Helper()
	w.leave()
	for _, h := range w.hosts {
		cfstest.SameTrees(w.t, want, h.Dir, rig.FileTimes, rig.FolderTimes)
		cfstest.SameTrees(w.t, w.hosts[0].Dir, h.Dir)
	}
}

func (h *host) va(args ...string) (s api.VAStatus) {
	h.t.Helper()
	cfstest.Check(h.t, json.Unmarshal([]byte(h.Run(append(append([]string{"va"}, args...), "--json")...)), &s))
	return s
}

// disconnect wants the exit status 1 if work has stayed behind, and else 0.
func (h *host) disconnect() api.VAStatus {
	h.t.Helper()
	_, err := h.Mount.Mount.Run("va", "disconnect")
	s := h.va("status")
	if s.Unrecorded == (api.Amount{}) && s.Unshared == (api.Amount{}) {
		cfstest.Check(h.t, err)
	} else {
		refuses(h.t, err, 1, "only this host has")
	}
	return s
}

// refuses wants an exit status, and one line with some words in it.
func refuses(t *testing.T, err error, status int, words string) {
	t.Helper()
	if failed := cfstest.Failure(t, err); failed.Status != status || !strings.Contains(failed.Stderr, words) || strings.Count(failed.Stderr, "\n") != 1 {
		t.Errorf("want status %d and one line with %q, got %v", status, words, failed)
	}
}

func (h *host) refuses(words string, args ...string) {
	h.t.Helper()
	_, err := h.Mount.Mount.Run(args...)
	refuses(h.t, err, 1, words)
}

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// write puts the same file under several folders.
func write(t *testing.T, name string, data []byte, tops ...string) {
	t.Helper()
	for _, top := range tops {
		cfstest.Check(t, os.MkdirAll(filepath.Dir(filepath.Join(top, name)), 0o755))
		cfstest.Check(t, os.WriteFile(filepath.Join(top, name), data, 0o644))
	}
}

// filesIn returns all files under a folder, by path.
func filesIn(t *testing.T, dir string) map[string][]byte {
	t.Helper()
	files := map[string][]byte{}
	cfstest.Check(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			files[path], err = os.ReadFile(path)
		}
		return err
	}))
	return files
}
