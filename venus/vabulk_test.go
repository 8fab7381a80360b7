package venus

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
)

// wantLate ends the test unless a file has its name and size, and fails to be read for want of its host.
func (h *host) wantLate(at string) {
	h.t.Helper()
	if data, err := h.read(at); !errors.Is(err, ErrOffline) {
		h.t.Fatalf("reading %s gave %d bytes and %v", at, len(data), err)
	}
}

// wantUnrecorded ends the test unless a host says that the VA lacks at least so many bytes of its work.
func wantUnrecorded(t *testing.T, a api.Amount, bytes int64) {
	t.Helper()
	if a.Changes == 0 || a.Bytes < bytes {
		t.Fatalf("%+v is unrecorded, want at least %d bytes", a, bytes)
	}
}

func TestSmallFilePassesOneThatHasFilledTheVA(t *testing.T) {
	t.Parallel()
	r := newRoute(t, va.MinSize, "ana", "ben")
	ana, ben, large := r.hosts[0], r.hosts[1], noise(1, 6<<20)
	ana.put("large", "the old content")
	r.settle()
	r.goTo(ana)
	must(t, ana.write("large", large))
	r.leave()
	r.goTo(ana)
	must(t, ana.write("marker", noise(2, 600<<10)))
	r.leave()
	ana.crash(true)
	wantUnrecorded(t, ana.Status().VA.Unrecorded, 2<<20)
	r.goTo(ana)
	wantError(t, ana.Sync(context.Background()), "the VA is full")
	if s := ana.Status(); s.Pending == 0 || s.VA.OneCopy.Bytes < 2<<20 {
		t.Fatalf("%d pending, %+v", s.Pending, s.VA)
	}

	r.stay(ben)
	ben.wantFile("marker", noise(2, 600<<10))
	ben.wantLate("large")
	wantUnrecorded(t, ben.Status().VA.Hosts[0].Unrecorded, 2<<20)
	wantError(t, ben.RemoveVAHost(patiently(t), "ana", false), "only copy")
	r.settle()
	ben.wantFile("large", large)
}

func TestSmallFilePassesOneThatWasWrittenBeforeAndAfterIt(t *testing.T) {
	t.Parallel()
	r := newRoute(t, va.MinSize, "ana", "ben")
	ana, ben := r.hosts[0], r.hosts[1]
	ana.put("large", "the old content")
	r.settle()
	must(t, ana.write("large", noise(1, 5<<20)))
	ana.put("marker", "done")
	must(t, ana.write("large", noise(2, 5<<20)))
	must(t, ana.write("later", noise(3, 4<<20)))
	r.goTo(ana)
	r.stay(ben)
	ben.wantFile("marker", []byte("done"))
	ben.wantLate("large")
}

func TestFileOfASetNeverPrecedesItsContentOnAVA(t *testing.T) {
	t.Parallel()
	for _, newRoute := range []func(*testing.T, int64, ...string) *route{newRoute, newAttachedRoute} {
		r := newRoute(t, va.MinSize, "office", "home")
		office, home := r.hosts[0], r.hosts[1]
		if r.key == nil {
			office.Disconnect()
			home.Disconnect()
		}
		r.goTo(office)
		must(t, office.mkdir(".git"))
		office.put(".git/HEAD", "old")
		r.stay(home)
		must(t, office.write(".git/objects.pack", noise(1, 5<<20)))
		office.put(".git/HEAD", "new")
		r.goTo(office)
		r.stay(home)
		if got := home.snapshot().contents(); len(got) != 3 || got[".git/HEAD"] != "old" {
			t.Fatalf("%d paths, and HEAD is %q", len(got), got[".git/HEAD"])
		}
	}
}

func TestSyncWaitsForContentThatFollowsItsName(t *testing.T) {
	t.Parallel()
	r := newRoute(t, 16<<20, "ana", "ben")
	ana, ben, large := r.hosts[0], r.hosts[1], noise(1, dock.Batch+1<<20)
	must(t, ana.write("large", large))
	ana.put("note", "text")
	r.goTo(ana)
	must(t, ana.Sync(patiently(t)))
	r.pull()
	r.goTo(ben)
	ben.wantFile("large", large)
}

func TestSyncFailsForContentThatWasDamagedBeforeItFollowed(t *testing.T) {
	t.Parallel()
	r := newRoute(t, va.MinSize, "ana", "ben")
	ana, ben, large := r.hosts[0], r.hosts[1], append(noise(1, 4<<20), "precious"...)
	must(t, ana.write("large", large))
	ana.put("note", "text")
	r.goTo(ana)
	r.stay(ben)
	ana.spoil("precious")
	r.goTo(ana)
	wantError(t, ana.Sync(patiently(t)), "damaged")
	must(t, errors.Join(ana.write("large", large), ana.Sync(patiently(t))))
	r.stay(ben)
	ben.wantFile("large", large)
}

func TestDeletedFileIsNoLongerOwedToTheVA(t *testing.T) {
	t.Parallel()
	r := newRoute(t, va.MinSize, "ana", "ben")
	ana := r.hosts[0]
	must(t, ana.write("large", noise(1, 5<<20)))
	ana.put("note", "text")
	r.goTo(ana)
	r.stay(r.hosts[1])
	r.hosts[1].wantLate("large")
	must(t, ana.remove(t.Context(), "large"))
	r.goTo(ana)
	must(t, ana.Sync(patiently(t)))
	if s := ana.Status(); s.Pending != 0 || s.VA.Unrecorded != (api.Amount{}) || s.VA.Unshared != (api.Amount{}) {
		t.Fatalf("%d pending, %+v", s.Pending, s.VA)
	}
}

func TestOldVersionsMakeWayOnTheVAAndFollowLater(t *testing.T) {
	t.Parallel()
	r := newRoute(t, va.MinSize, "ana", "ben")
	ana, ben := r.hosts[0], r.hosts[1]
	version := func(n byte) []byte { return noise(n, 700<<10) }
	r.goTo(ana)
	for n := range byte(9) {
		must(t, ana.write("file", version(n)))
		if n == 1 {
			must(t, ana.write("copy", version(n)))
		}
		must(t, ana.Sync(patiently(t)))
	}
	// This content has left the VA, and is needed again.
	must(t, errors.Join(ana.write("again", version(0)), ana.Sync(patiently(t))))
	if s := ana.Status().VA; s.Unrecorded != (api.Amount{}) || s.Unshared != (api.Amount{}) || s.OneCopy.Bytes == 0 {
		t.Fatalf("%+v", s)
	}
	r.pull()
	r.stay(ben)
	ben.wantFile("file", version(8))
	ben.wantFile("copy", version(1))
	ben.wantFile("again", version(0))
	r.settle()
	if s := ben.Status().VA; s.OneCopy != (api.Amount{}) {
		t.Fatalf("%+v", s)
	}
}

func TestSyncedVersionStaysOnTheVAUntilTheNextIsWhole(t *testing.T) {
	t.Parallel()
	for _, deleteFirst := range []bool{false, true} {
		t.Run(fmt.Sprint("deleted first: ", deleteFirst), func(t *testing.T) {
			t.Parallel()
			r := newRoute(t, va.MinSize, "ana", "ben")
			ana, ben, synced := r.hosts[0], r.hosts[1], noise(1, 1<<20)
			r.goTo(ana)
			must(t, errors.Join(ana.write("file", synced), ana.Sync(patiently(t))))
			if deleteFirst {
				must(t, errors.Join(ana.remove(t.Context(), "file"), ana.Sync(patiently(t))))
			}
			must(t, ana.write("file", noise(2, 4<<20)))
			ana.put("note", "text")
			r.stay(ben)
			ben.wantFile("note", []byte("text"))
			ben.wantLate("file")
			if !ben.parts.Cache.HasAll(refOf(string(synced))) {
				t.Fatal("the synced version has made way for one that does not fit")
			}
		})
	}
}

// offlineRoute has two hosts of a server that neither reaches, and the key at the first.
func offlineRoute(t *testing.T) (r *route, office, home *host) {
	r = newAttachedRoute(t, va.MinSize, "office", "home")
	office, home = r.hosts[0], r.hosts[1]
	office.Disconnect()
	home.Disconnect()
	r.goTo(office)
	return r, office, home
}

// carryAll takes the key to and fro until a host has recorded everything, and the other has taken it.
func (r *route) carryAll(from, to *host) {
	r.t.Helper()
	for range 10 {
		r.goTo(from)
		r.stay(to)
		r.leave()
		if from.Status().VA.Unrecorded == (api.Amount{}) {
			return
		}
	}
	r.t.Fatalf("%+v", from.Status().VA)
}

func TestContentFollowsItsNameOnAServersVA(t *testing.T) {
	t.Parallel()
	r, office, home := offlineRoute(t)
	large := noise(1, 5<<20)
	must(t, office.write("large", large))
	office.put("marker", "done")
	r.stay(home)
	r.leave()
	home.wantFile("marker", []byte("done"))
	home.wantLate("large")
	for _, h := range r.hosts {
		h.partition(true)
		h.crash(true)
		h.Disconnect()
		h.partition(false)
	}
	wantUnrecorded(t, office.Status().VA.Unrecorded, 1<<20)

	r.carryAll(office, home)
	// What has come in instalments is pinned, so that home can deliver it alone.
	must(t, home.Evict(t.Context(), "."))
	home.sync()
	r.host("other").wantFile("large", large)
}

func TestContentIsStillOwedWhenAnotherHostPutsItsNameOnANewVA(t *testing.T) {
	t.Parallel()
	r, office, home := offlineRoute(t)
	large := noise(1, 4<<20)
	must(t, office.write("large", large))
	office.put("marker", "done")
	r.stay(home)
	r.rebuild(home, office)
	r.carryAll(office, home)
	home.sync()
	r.host("other").wantFile("large", large)
}

func TestServersVAKeepsRoomForTheNewestVersion(t *testing.T) {
	t.Parallel()
	r, office, home := offlineRoute(t)
	for n := range byte(9) {
		must(t, errors.Join(office.write("file", noise(n, 600<<10)), office.ReplayVA(patiently(t))))
	}
	wantUnrecorded(t, office.Status().VA.Unrecorded, 600<<10)
	r.stay(home)
	if left := office.Status().VA.Unrecorded; left != (api.Amount{}) {
		t.Fatalf("%+v has stayed behind", left)
	}
	r.leave()
	home.sync()
	r.host("other").wantFile("file", noise(8, 600<<10))
}

func TestServersVACarriesTheNewestOfWhatTheServerHas(t *testing.T) {
	t.Parallel()
	r := newAttachedRoute(t, va.MinSize, "office", "home")
	office, home := r.hosts[0], r.hosts[1]
	home.Disconnect()
	r.goTo(office)
	for n := range byte(6) {
		must(t, office.write("file", noise(n, 1100<<10)))
		office.sync()
		must(t, office.ReplayVA(patiently(t)))
	}
	must(t, office.write("large", noise(9, 5<<20)))
	office.put("note", "text")
	office.sync()
	r.stay(home)
	home.wantFile("note", []byte("text"))
	home.wantFile("file", noise(5, 1100<<10))
}

func TestTiedWorkTravelsWholeOnAServersVA(t *testing.T) {
	t.Parallel()
	r, office, home := offlineRoute(t)
	office.put("data", "old")
	r.stay(home)
	// The data's one update comes after the marker, and between them is more than the VA can take.
	office.put("data", "new")
	office.put("marker", "done")
	for n := range byte(20) {
		must(t, office.write(fmt.Sprint("part", n), noise(n, 250<<10)))
	}
	office.put("data", "newer")
	r.goTo(office)
	r.stay(home)
	home.wantFile("marker", []byte("done"))
	home.wantLate("data")
	r.carryAll(office, home)
	home.wantFile("data", []byte("newer"))
	home.wantFile("part19", noise(19, 250<<10))
}

func TestKeyCanBePulledWhileOldVersionsMakeWay(t *testing.T) {
	t.Parallel()
	r := newRoute(t, va.MinSize, "ana", "ben")
	ana, j := r.hosts[0], newJourney(&workload{t: t}, r)
	for cut := byte(1); cut < 40; cut += 3 {
		synced := noise(2*cut, 1<<20)
		r.goTo(ana)
		must(t, errors.Join(ana.write("file", synced), ana.Sync(patiently(t))))
		r.files.CutAfter(int(cut))
		next := noise(2*cut+1, 1<<20)
		must(t, ana.write("file", next))
		// It fails if the key does.
		_ = ana.DisconnectVA(patiently(t))
		r.pull()
		key, closeKey := j.remnantOfKey(r.files.Reboot())
		hasAll := func(data []byte) bool {
			all := true
			_, err := content.Split(bytes.NewReader(data), func(ref content.Ref, _ []byte) error {
				all = all && key.hasBlock(ref)
				return nil
			})
			return all && err == nil
		}
		if !hasAll(synced) && !hasAll(next) {
			t.Fatalf("after %d writes the key has neither version", cut)
		}
		closeKey()
	}
}

func TestPeerGetsASmallFileWithoutTheContentOfALargeOneBeforeIt(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	ana, ben := w.host("ana", sharing), w.host("ben", sharing)
	ana.put("large", "the old content")
	ana.sync()
	ben.sync()
	ben.wantFile("large", []byte("the old content"))
	ben.meets(ana)
	ana.Disconnect()
	ben.Disconnect()
	must(t, ana.write("large", noise(1, 1<<20)))
	ana.put("marker", "done")
	ben.until("gets the marker", func() bool {
		data, _ := ben.read("marker")
		return string(data) == "done"
	})
	must(t, ana.Close())
	ben.wantLate("large")
}
