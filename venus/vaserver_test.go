package venus

import (
	"errors"
	"maps"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/internal/store/va/vatest"
)

func TestOfflineWorkIsOnTheNextHostAndIsDeliveredOnce(t *testing.T) {
	t.Parallel()
	r := newAttachedRoute(t, 16<<20, "office", "home")
	office, home, large := r.hosts[0], r.hosts[1], noise(1, 2<<20)
	home.Disconnect()
	r.leave()
	// Home has never seen these folders, nor the log that made them.
	must(t, errors.Join(office.mkdir("a"), office.mkdir("a/b"), office.write("a/b/large", large)))
	office.put("a/b/notes", "online")
	office.sync()
	office.Disconnect()
	r.goTo(office)
	office.put("a/b/notes", "offline")
	office.put("a/new", "office")
	r.goTo(home)
	if s := office.Status(); s.Pending == 0 || s.VA.OneCopy != (api.Amount{}) {
		t.Fatalf("%d pending, %+v", s.Pending, s.VA)
	}
	if differences := home.snapshot().differences(office.snapshot()); differences != nil {
		t.Fatal(differences)
	}
	home.put("a/new", "home")
	r.leave()

	home.sync()
	other := r.host("other")
	other.wantFile("a/b/notes", []byte("offline"))
	other.put("a/b/notes", "later")
	other.sync()
	// Nothing of the office's comes back, neither from its own log nor from the key.
	office.sync()
	office.Disconnect()
	r.stay(office)
	if s := office.Status(); s.Pending != 0 || s.Conflicts != 0 {
		t.Fatalf("%d pending, %d conflicts", s.Pending, s.Conflicts)
	}
	office.sync()
	office.wantFile("a/b/notes", []byte("later"))
	office.wantFile("a/new", []byte("home"))
}

func TestOfflineWorkArrivesAlsoWithoutTheLogBeforeIt(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	r := &route{world: w, files: faultdisk.New(1)}
	home := r.join("home")
	r.pull()
	home.Disconnect()
	other := w.host("other")
	must(t, errors.Join(other.mkdir("a"), other.mkdir("a/b")))
	other.put("a/b/notes", "old")
	other.put("a/b/beside", "small")
	other.put("top", "unseen")
	other.sync()

	// A new cache has no tail.
	office := r.join("office")
	must(t, office.AttachVA(patiently(t), va.Spec{Device: keyPath, Hosts: []string{"office", "home"}, Size: 0}))
	office.snapshot()
	office.Disconnect()
	office.put("a/b/notes", "new")
	r.goTo(home)
	home.wantFile("a/b/notes", []byte("new"))
	home.wantFile("a/b/beside", []byte("small"))
	r.leave()
	other.put("a/b/beside", "changed since")
	other.sync()
	home.sync()
	other.sync()
	if differences := home.snapshot().differences(other.snapshot()); differences != nil || home.Status().Conflicts > 0 {
		t.Fatal(differences, home.Status().Conflicts)
	}
}

func TestDeliveredWorkMakesWayOnAFullVA(t *testing.T) {
	t.Parallel()
	r := newAttachedRoute(t, va.MinSize, "office", "home")
	office, home := r.hosts[0], r.hosts[1]
	home.Disconnect()
	for round := range byte(3) {
		office.Disconnect()
		r.goTo(office)
		must(t, office.write("file", noise(round, 2<<20)))
		if r.leave(); office.Status().VA.Unrecorded != (api.Amount{}) {
			t.Fatalf("round %d: %+v", round, office.Status().VA)
		}
		if round < 2 {
			office.sync()
		}
	}
	r.goTo(home)
	home.wantFile("file", noise(2, 2<<20))
}

func TestNewHostGetsTheWorkThatLaterChangesRestOn(t *testing.T) {
	t.Parallel()
	r := newAttachedRoute(t, 16<<20, "office", "home")
	office, home := r.hosts[0], r.hosts[1]
	office.Disconnect()
	home.Disconnect()
	r.goTo(office)
	office.put("gone", "x")
	office.put("old", "y")
	r.stay(home)
	r.stay(office)
	must(t, office.AddVAHost(patiently(t), "laptop", false))
	must(t, errors.Join(office.remove(t.Context(), "gone"), office.rename(t.Context(), "old", "new", Replace)))
	r.join("laptop").sync()
	office.sync()
	if got := office.snapshot().contents(); !maps.Equal(got, map[string]string{".": "", "new": "y"}) {
		t.Fatal(got)
	}
}

func TestChangeLargerThanTheVALeavesWhatIsOnIt(t *testing.T) {
	t.Parallel()
	r := newAttachedRoute(t, va.MinSize, "office", "home")
	office, home := r.hosts[0], r.hosts[1]
	home.Disconnect()
	r.goTo(office)
	office.put("notes", "x")
	office.sync()
	office.Disconnect()
	must(t, errors.Join(office.write("large", noise(1, 5<<20)), office.ReplayVA(patiently(t))))
	wantError(t, errors.New(office.Status().VA.Problem), `"large" is larger than the VA`)
	r.goTo(home)
	home.wantFile("notes", []byte("x"))
}

func TestUploadedWorkOfAHostThatStaysBehindIsCarriedToo(t *testing.T) {
	t.Parallel()
	r := newAttachedRoute(t, va.MinSize, "office", "home")
	office, home := r.hosts[0], r.hosts[1]
	home.Disconnect()
	office.options.Follow = FollowManually
	office.crash(false)
	office.sync()
	office.put("work", "uploaded")
	must(t, office.parts.View.Moved.Until(patiently(t), func() bool { return office.Status().Pending == 0 }))
	r.goTo(office)
	r.goTo(home)
	home.wantFile("work", []byte("uploaded"))
}

func TestOldVAShowsNothingThatHasSinceBeenReplaced(t *testing.T) {
	t.Parallel()
	r := &route{world: newWorld(t), files: faultdisk.New(1)}
	office := r.join("office")
	must(t, office.AttachVA(patiently(t), va.Spec{Device: keyPath, Hosts: []string{"office", "home"}, Size: 16 << 20}))
	office.Disconnect()
	office.put("edited", "old")
	office.put("deleted", "old")
	r.leave()
	office.sync()
	office.put("edited", "new")
	must(t, office.remove(t.Context(), "deleted"))
	office.sync()

	// A new cache has none of the log that would tell it what the server has had.
	home := r.host("home", func(o *Options) { o.devices = new(vatest.Port) })
	want := home.snapshot().contents()
	home.Disconnect()
	r.goTo(home)
	for range 2 {
		if got := home.snapshot().contents(); !maps.Equal(got, want) || got["edited"] != "new" || len(got) != 2 {
			t.Fatalf("got %q, want %q", got, want)
		}
		home.sync()
	}
	if s := home.Status(); s.Pending != 0 || s.Conflicts != 0 {
		t.Fatalf("%d pending, %d conflicts", s.Pending, s.Conflicts)
	}
}
