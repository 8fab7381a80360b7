package va

import (
	"fmt"
	"os"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func TestThreeHostsShareAVolumeFiveTimesTheVAAndOutliveAnyLoss(t *testing.T) {
	const vaSize = 4 << 20
	w := newTown(t, fmt.Sprint(vaSize), "office", "home", "laptop")
	want := w.NewDir("want")
	for i, h := range w.hosts {
		// One file is larger than the VA, and only the last host has it plugged in.
		write(t, fmt.Sprint("large/", i), noise(byte(i), []int{5 << 20, 3 << 20, 3 << 20}[i]), want, h.Dir)
		for j := range 50 {
			write(t, fmt.Sprintf("small/%d/%d", j%5, i*50+j), noise(byte(10+i*50+j), 64<<10), want, h.Dir)
		}
	}
	w.settle()
	w.checkAlike(want)
	if s := w.hosts[0].Status(); s.CacheUsed < 5*vaSize || s.Conflicts > 0 {
		t.Fatalf("%+v", s)
	}
	if used := bytesIn(t, w.device); used > vaSize/4 {
		t.Errorf("the VA still takes %d bytes", used)
	}

	// The lost VA has work from two hosts that the others lack.
	for i, h := range w.hosts[:2] {
		w.goTo(h)
		write(t, fmt.Sprint("before the loss/", i), noise(byte(200+i), 1<<20), want, h.Dir)
		h.Sync()
	}
	if used := bytesIn(t, w.device); used > vaSize {
		t.Errorf("the VA takes %d bytes", used)
	}
	w.pull()
	cfstest.Check(t, os.RemoveAll(w.device))
	cfstest.Check(t, os.Mkdir(w.device, 0o755))
	for i, h := range []*host{w.hosts[2], w.hosts[0], w.hosts[1]} {
		w.plug(h)
		awaited := 0
		for _, other := range h.va("rebuild", h.port).Hosts {
			if other.Awaited {
				awaited++
			}
		}
		if awaited != 2-i {
			t.Fatalf("after %d hosts, the rebuild waits for %d", i+1, awaited)
		}
	}
	w.settle()
	w.checkAlike(want)

	// The lost host has work that only the VA has too.
	lost := w.hosts[1]
	w.goTo(lost)
	write(t, "last words", noise(210, 1<<20), want, lost.Dir)
	lost.Sync()
	lost.Kill()
	cfstest.Check(t, os.RemoveAll(lost.Cache))
	w.pull()
	w.goTo(w.hosts[0])
	w.hosts[0].Run("va", "add-host", "home")
	w.hosts[1] = w.join("home")
	write(t, "meanwhile", []byte("before it has caught up"), want, w.hosts[1].Dir)
	w.settle()
	w.checkAlike(want)
}

func bytesIn(t *testing.T, dir string) (bytes int) {
	for _, data := range filesIn(t, dir) {
		bytes += len(data)
	}
	return bytes
}

func TestChangesMadeApartMergeAndKeepBothSides(t *testing.T) {
	w := newTown(t, "8M", "office", "home")
	office, home := w.hosts[0], w.hosts[1]
	home.Shell("echo base >plan.txt")
	w.goTo(office)
	office.Run("va", "replay")
	w.leave()
	office.Shell("echo office >plan.txt")
	office.refuses("plug", "sync")
	home.Shell("echo home >plan.txt")
	// With the VA away, a mount starts from its own copy.
	home.Kill()
	home.Start()
	if s := home.Status(); s.Connected || s.Pending != 1 || s.VA.Unrecorded.Changes != 1 {
		t.Fatalf("%+v, %+v", s, s.VA)
	}
	for _, h := range []*host{office, home, office} {
		w.plug(h)
		h.AwaitStatus("plugging in to connect", func(s api.Status) bool { return s.Connected })
		h.Sync()
	}
	if got := office.Shell("cat plan.txt plan.conflict-home-*.txt"); got != "office\nhome\n" {
		t.Fatal(got)
	}
}
