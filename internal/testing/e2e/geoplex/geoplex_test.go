package geoplex

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/services"
)

// A writer adds numbered files to a mount until it is stopped.
type writer struct {
	*rig.Mount
	mu    sync.Mutex
	files [][]byte
}

func (w *writer) write(size int) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.files = append(w.files, noise(size))
	return os.WriteFile(w.Path(fmt.Sprint(len(w.files)-1)), w.files[len(w.files)-1], 0o644)
}

// confirm returns how many of the files the geoplex has said are protected.
func (p *plex) confirm(w *writer, s *rig.Site) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	_, err := w.Run("sync", "--timeout", "90s")
	p.check(errors.Join(err, rig.AwaitProtection(s)))
	return len(w.files)
}

func TestTwoSitesAndThenTwoOthersAreDestroyedMidWrite(t *testing.T) {
	size := 150_000
	if os.Getenv("CARAVANFS_GEOPLEX_LARGE") != "" {
		size = 8_000_000
	}
	p := newPlex(t, 5, 2, size)
	var writers []*writer
	for _, s := range p.sites {
		writers = append(writers, &writer{Mount: p.mount(s)})
	}
	for _, lost := range [][]int{{0, 1}, {2, 4}} {
		confirmed := map[int]int{}
		for _, w := range writers {
			p.check(errors.Join(w.write(size), w.write(100)))
		}
		for _, i := range lost {
			confirmed[i] = p.confirm(writers[i], p.sites[i])
		}
		stop, running := make(chan struct{}), new(sync.WaitGroup)
		for _, w := range writers {
			running.Go(func() {
				for pause := time.Millisecond; ; pause *= 2 {
					if err := w.write(size / 4); err != nil {
						t.Error(err)
					}
					select {
					case <-stop:
						return
					case <-time.After(pause):
					}
				}
			})
		}
		// A caller that waits makes a site send at once, so rounds are under way too.
		asked := *p.sites[lost[0]].Server
		running.Go(func() { _, _ = asked.Run("geoplex", "status", "--wait") })
		_, err := writers[lost[1]].Run("sync", "--timeout", "90s")
		err = errors.Join(err, p.sites[lost[0]].Destroy(), p.sites[lost[1]].Destroy())
		for _, i := range lost {
			// At the old address, its host would offer everything again.
			err = errors.Join(err, p.moveAndRecover(p.sites[i]))
		}
		close(stop)
		running.Wait()
		p.check(err)
		for _, i := range lost {
			w := writers[i]
			w.Kill()
			w.Mount = p.mount(p.sites[i])
			if p.compare(filepath.Join(p.sources[i], "old"), w.Path("old")); confirmed[i] < 2 {
				t.Fatal("nothing was confirmed")
			}
			for n, want := range w.files {
				got, err := os.ReadFile(w.Path(fmt.Sprint(n)))
				if !bytes.Equal(got, want) && (n < confirmed[i] || !errors.Is(err, os.ErrNotExist)) {
					t.Errorf("file %d of %s, of which %d were confirmed: %d bytes, %v", n, p.sites[i].Name, confirmed[i], len(got), err)
				}
			}
		}
	}
	p.check(rig.AwaitProtection(p.sites[3]))
	if out := p.run(p.sites[0], "geoplex", "scrub"); strings.Count(out, ": 0 damaged") != 2 {
		t.Error(out)
	}
}

func (p *plex) compare(want, got string) {
	p.Helper()
	wanted, errWant := os.ReadFile(want)
	found, err := os.ReadFile(got)
	if p.check(errors.Join(errWant, err)); !bytes.Equal(wanted, found) {
		p.Errorf("%s differs from %s", got, want)
	}
}

// moveAndRecover rebuilds a site at a new address, which its clients and the other sites share.
func (p *plex) moveAndRecover(s *rig.Site) (err error) {
	if s.Addr, err = services.FreeAddr(); err != nil {
		return err
	}
	return s.Recover("--address", s.Addr)
}

func TestRecoveryResumesAndRefusesWhatIsWrong(t *testing.T) {
	p := newPlex(t, 3, 1, 600_000)
	a, b, c := p.sites[0], p.sites[1], p.sites[2]
	p.check(rig.AwaitProtection(p.sites...))
	fresh := filepath.Join(a.Home, "fresh")
	recovery := []string{"geoplex", "recover", "--geoplex", a.File, "--data", fresh}
	_, err := a.Cfs(recovery...)
	refused(t, err, 1, "site1 is running")
	p.check(a.Stop())
	_, err = a.Cfs("serve", "--data", fresh, "--listen", a.Addr, "--geoplex", a.File)
	refused(t, err, 1, "has joined before")
	_, err = a.Cfs("serve", "--data", a.Data, "--listen", a.Addr, "--geoplex", b.File)
	refused(t, err, 1, "another site than site2")

	// A write does not wait for a site that is gone, but its protection does.
	p.run(c, "volume", "create", "later")
	if got := p.status(c); got.Protected || got.LagBytes == 0 || got.Sites[0].State != "unreachable" || got.Sites[1].State != "up" {
		t.Errorf("with a site gone: %+v", got)
	}
	p.check(b.Stop())
	_, err = a.Cfs(recovery...)
	refused(t, err, 1, "too many sites are gone: site2")
	if left, _ := filepath.Glob(filepath.Join(fresh, "*", "*")); len(left) > 0 {
		t.Errorf("that left %q", left)
	}
	p.check(b.Start("--metrics", "127.0.0.1:0"))

	// The link is too slow for this recovery ever to get its first blocks.
	p.check(b.Link.SetShape(testbed.Shape{Rate: 100 * testbed.Kbps}))
	before := b.Link.Traffic().FromServer
	slow, err := a.Spawn(a.Command("cfs", append(recovery, "--listen", a.Addr)...))
	p.check(err)
	p.check(slow.Await(func() bool { return b.Link.Traffic().FromServer > before+15_000 }))
	slow.Kill()
	b.Link.Reset()
	p.check(b.Link.SetShape(testbed.Shape{}))
	_, err = a.Cfs("serve", "--data", fresh, "--listen", a.Addr)
	refused(t, err, 1, "recovery is not finished")
	old := a.Data
	a.Data = fresh
	p.check(a.Recover())
	p.check(rig.AwaitProtection(c))
	_, err = a.Cfs("serve", "--data", old, "--listen", "127.0.0.1:0", "--geoplex", a.File)
	refused(t, err, 1, "has been replaced")

	// With no client to ask, only the geoplex can have the block.
	p.spoil(filepath.Join(a.Data, "log", "0000000000000001.seg"))
	if out := p.run(a, "check", "--repair"); !strings.Contains(out, "old") {
		t.Errorf("the check said %q", out)
	}
	p.spoil(filepath.Join(c.Data, "geoplex", "00000000.sums"))
	if out := p.run(c, "geoplex", "scrub"); !strings.Contains(out, "checksum blocks: 1 damaged, 1 repaired") {
		t.Errorf("the scrub said %q", out)
	}
	exported := filepath.Join(a.Home, "exported")
	p.run(a, "volume", "export", "main", exported)
	p.compare(filepath.Join(p.sources[0], "old"), filepath.Join(exported, "old"))

	address := regexp.MustCompile(`metrics.*?(127\.0\.0\.1:\d+)`).FindStringSubmatch(b.Log())
	if address == nil {
		t.Fatal("the log names no address for metrics")
	}
	reply, err := http.Get("http://" + address[1] + "/metrics")
	p.check(err)
	text, err := io.ReadAll(reply.Body)
	if p.check(errors.Join(err, reply.Body.Close())); !bytes.Contains(text, []byte("\ncaravanfs_geoplex_lag_seconds 0\n")) {
		t.Errorf("the metrics are %s", text)
	}
}

func TestInitAndPlan(t *testing.T) {
	t.Parallel()
	host := cfstest.New(t).NewHost()
	run := func(line string) (string, error) { return host.Cfs(strings.Fields("geoplex " + line)...) }
	_, err := run("init a=127.0.0.1:1 b=127.0.0.1:2")
	cfstest.Check(t, err)
	_, err = run("init c=127.0.0.1:1 b=127.0.0.1:2")
	refused(t, err, 1, "b.geoplex exists")
	for line, want := range map[string]string{
		"init --checksums 2 c=127.0.0.1:1 d=127.0.0.1:2": "from 1 to 1",
		"init ../c=127.0.0.1:1 d=127.0.0.1:2":            "cannot name a site",
		"plan --utilization NaN":                         "write a number",
	} {
		_, err := run(line)
		refused(t, err, 2, want)
	}
	for line, want := range map[string]string{"plan": `(?s) 1\.42 .* 1\.81 .* 1\.92 .* 2\.62 `, "plan --svg --sites 2": `(?s)^<svg.*one checksum`} {
		if out, err := run(line); err != nil || !regexp.MustCompile(want).MatchString(out) {
			t.Errorf("%s: got %.2000q, %v", line, out, err)
		}
	}
}
