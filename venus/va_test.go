package venus

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/table"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
)

func (h *host) put(at, text string) {
	h.t.Helper()
	must(h.t, h.write(at, []byte(text)))
}

func wantError(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Fatalf("got %v, want an error with %q", err, words)
	}
}

// A laggard never replays in the background.
type laggard struct{ dock.Role }

func (laggard) Take(context.Context, *dock.Visit) (bool, error) { return false, nil }

func TestNewestTreeIsReadFromTheVABeforeAnyReplay(t *testing.T) {
	t.Parallel()
	r := newRoute(t, 64<<20, "ana", "ben")
	ana, ben := r.hosts[0], r.hosts[1]
	r.goTo(ana)
	must(t, ana.mkdir("old"))
	for _, name := range []string{"old/kept", "old/edited", "old/moved", "old/removed"} {
		ana.put(name, name)
	}
	r.stay(ben)
	before := ben.snapshot()

	r.goTo(ana)
	ana.put("old/edited", "again")
	must(t, errors.Join(ana.rename(t.Context(), "old/moved", "moved", Replace), ana.remove(t.Context(), "old/removed")))
	// Many entries, so that the index has been merged.
	for dir := range 12 {
		must(t, ana.mkdir(fmt.Sprint(dir)))
		for file := range 170 {
			ana.put(fmt.Sprint(dir, "/", file), fmt.Sprint(dir, file))
		}
		must(t, ana.Sync(patiently(t)))
	}
	must(t, ana.write("large", noise(1, 3<<20)))
	must(t, ana.ReplayVA(patiently(t)))
	want := ana.snapshot()

	role := ben.backend.Dock().Role
	ben.backend.Dock().Role = laggard{role}
	r.goTo(ben)
	if differences := ben.snapshot().differences(want); differences != nil {
		t.Fatal(differences)
	}
	if needs := ben.Status().VA.Hosts[1].Needs; needs.Changes < 12 || needs.Bytes < 3<<20 {
		t.Fatalf("ben has replayed: it needs only %+v", needs)
	}
	r.leave()
	if differences := ben.snapshot().differences(before); differences != nil {
		t.Fatalf("with the VA gone, ben does not show its own copy: %v", differences)
	}
	ben.put("old/kept", "meanwhile")
	ben.backend.Dock().Role = role
	r.settle()
	if tree := r.checkAlike(); len(tree) != len(want) || tree["old/kept"].data != "meanwhile" || ben.Status().Conflicts > 0 {
		t.Fatalf("%d paths, want %d; %d conflicts", len(tree), len(want), ben.Status().Conflicts)
	}
}

func TestFileLargerThanTheVAArrivesOverSeveralTrips(t *testing.T) {
	t.Parallel()
	r := newRoute(t, va.MinSize, "ana", "ben")
	ana, large := r.hosts[0], noise(1, 3*va.MinSize)
	r.goTo(ana)
	ana.put("first", "fits")
	must(t, ana.write("large", large))
	wantError(t, ana.Sync(context.Background()), "the VA is full")
	if s := ana.Status().VA; s.Unrecorded.Changes != 1 || s.OneCopy.Bytes == 0 || s.Used > s.Size {
		t.Fatalf("%+v", s)
	}
	r.goTo(r.hosts[1])
	r.hosts[1].wantFile("first", []byte("fits"))
	if tours := r.settle(); tours > 5 {
		t.Errorf("it took %d tours", tours)
	}
	r.hosts[1].wantFile("large", large)
}

func TestHostWithoutRoomDoesNotAcknowledge(t *testing.T) {
	t.Parallel()
	r := newRoute(t, 32<<20, "ana")
	ana, large := r.hosts[0], noise(1, 12<<20)
	must(t, ana.AddVAHost(patiently(t), "ben", false))
	ben := r.join("ben", func(o *Options) { o.CacheSize = MinCacheSize })
	r.hosts = append(r.hosts, ben)
	r.goTo(ana)
	must(t, ana.write("large", large))
	r.goTo(ben)
	wantError(t, ben.ReplayVA(patiently(t)), "no room")
	if s := ben.Status().VA; s.Hosts[1].Needs.Bytes < 4<<20 || s.Used < s.Hosts[1].Needs.Bytes || s.OneCopy != (api.Amount{}) {
		t.Fatalf("%+v", s)
	}
	ben.wantFile("large", large)
	r.leave()
	must(t, ben.Close())
	ben.options.CacheSize = 0
	ben.open()
	r.settle()
	ben.wantFile("large", large)
}

func TestWorkStaysOnTheVAUntilTwoHostsHaveIt(t *testing.T) {
	t.Parallel()
	r := newRoute(t, 16<<20, "ana", "ben", "cyd")
	ana := r.hosts[0]
	used := func() int64 {
		r.stay(ana)
		return ana.Status().VA.Used
	}
	r.goTo(ana)
	must(t, errors.Join(ana.write("a", noise(1, 4<<20)), ana.Sync(patiently(t))))
	if r.stay(r.hosts[1]); used() < 4<<20 {
		t.Fatal("it left before cyd had it")
	}
	if must(t, ana.RemoveVAHost(patiently(t), "cyd", false)); used() > 1<<20 {
		t.Fatal("it still waits for a host that was removed")
	}
	must(t, errors.Join(ana.write("b", noise(2, 4<<20)), ana.Sync(patiently(t))))
	if must(t, ana.RemoveVAHost(patiently(t), "ben", false)); used() < 4<<20 {
		t.Fatal("it left when only one host had it")
	}
	if one := ana.Status().VA.OneCopy; one.Bytes < 4<<20 || one.Bytes > 5<<20 {
		t.Fatalf("%+v has one copy, want the first file", one)
	}
	r.plug(r.hosts[1])
	wantError(t, r.hosts[1].ConnectVA(patiently(t), keyPath), "not among its hosts")
}

func TestLastCopyIsNotGivenUpUnlessForced(t *testing.T) {
	t.Parallel()
	r := newRoute(t, va.MinSize, "ana", "ben")
	ana := r.hosts[0]
	must(t, ana.write("large", noise(1, 2*va.MinSize)))
	r.settle()
	r.goTo(ana)
	must(t, ana.AddVAHost(patiently(t), "ben", false))
	ben := r.join("ben")
	wantError(t, ben.RemoveVAHost(patiently(t), "ana", false), "only copy")
	wantError(t, ben.AddVAHost(patiently(t), "ana", false), "only copy")
	if _, err := ben.read("large"); !errors.Is(err, ErrOffline) {
		t.Fatalf("reading what has not arrived gave %v", err)
	}
	r.goTo(r.hosts[0])
	r.plug(r.hosts[1])
	wantError(t, r.hosts[1].ConnectVA(patiently(t), keyPath), "another cache")
}

func TestOldCopyIsRefusedAndAForkIsMergedByARebuild(t *testing.T) {
	t.Parallel()
	r := newRoute(t, va.MinSize, "ana", "ben", "cyd")
	ana, ben, cyd := r.hosts[0], r.hosts[1], r.hosts[2]
	ana.put("cyd's", "base")
	ana.put("both", "base")
	ana.put("ben's", "base")
	r.settle()
	copied := r.files.Reboot()
	r.goTo(ana)
	ana.put("both", "ana's")
	for _, text := range []string{"1", "2", "3", "new"} {
		ana.put("ana's", text)
		must(t, ana.Sync(patiently(t)))
	}
	r.leave()
	original := r.files

	r.files = copied.Reboot()
	r.plug(ana)
	if err := ana.ConnectVA(patiently(t), keyPath); !errors.Is(err, dock.ErrOldCopy) {
		t.Fatalf("got %v", err)
	}
	// Ben cannot know.
	r.goTo(ben)
	must(t, ben.mkdir("dir"))
	for _, name := range []string{"both", "ben's", "dir/new"} {
		ben.put(name, "ben's")
	}
	r.stay(cyd)
	r.stay(ben)
	r.goTo(cyd)
	cyd.put("cyd's", "cyd's")
	r.leave()
	r.files = original
	r.plug(ben)
	if err := ben.ConnectVA(patiently(t), keyPath); !errors.Is(err, va.ErrRefused) {
		t.Fatalf("got %v", err)
	}

	r.rebuild(ana, ben, cyd)
	r.settle()
	got := r.checkAlike().contents()
	conflicts, err := ana.Conflicts(t.Context())
	if err != nil || len(conflicts) != 1 {
		t.Fatal(conflicts, err)
	}
	want := map[string]string{".": "", "both": "ana's", conflicts[0].Copy: "ben's", "ana's": "new", "ben's": "ben's", "cyd's": "cyd's", "dir": "", "dir/new": "ben's"}
	if !maps.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
}

func TestChangesWaitUntilTheRebuildHasSeenEveryHost(t *testing.T) {
	t.Parallel()
	r := newRoute(t, va.MinSize, "ana", "ben", "cyd")
	ana, ben, cyd := r.hosts[0], r.hosts[1], r.hosts[2]
	r.goTo(ben)
	ben.put("ben's", "only here once the key is lost")
	r.leave()
	lost := r.files
	r.rebuild(ana)
	ana.put("ana's", "waits")
	wantError(t, ana.Sync(context.Background()), "on ben and cyd")
	// Each new attempt sends the content again, which goes well, and must not look like a recovery.
	for start := time.Now(); time.Since(start) < 3*time.Second; time.Sleep(100 * time.Microsecond) {
		if ana.Problem() == nil {
			t.Fatal("the problem has gone for a moment, so that a sync could wait for ever")
		}
	}
	wantError(t, ana.RemoveVAHost(patiently(t), "ben", false), "only copy")
	if packed := ana.backend.Dock().Ledger.Holdings().Has.Size(); packed != int64(len("waits")) {
		t.Fatalf("trying again has recorded %d bytes", packed)
	}
	r.plug(ben)
	wantError(t, ben.ConnectVA(patiently(t), keyPath), "being rebuilt")
	must(t, ben.RebuildVA(patiently(t), keyPath, 0, false))
	r.plug(cyd)
	must(t, cyd.RebuildVA(patiently(t), keyPath, 0, false))
	cyd.wantFile("ben's", []byte("only here once the key is lost"))
	r.settle()
	if tree := r.checkAlike(); len(tree) != 3 {
		t.Fatal(tree.contents())
	}
	r.files = lost
	r.plug(ben)
	wantError(t, ben.ConnectVA(patiently(t), keyPath), "old copy")
}

func TestKeyCanBePulledAtEveryWrite(t *testing.T) {
	t.Parallel()
	r := newRoute(t, 16<<20, "ana", "ben")
	for cut, finished := 1, false; !finished; cut++ {
		from, to := r.hosts[cut%2], r.hosts[1-cut%2]
		name, data := fmt.Sprint(cut), noise(byte(cut), 300<<10)
		r.stay(from)
		r.files.CutAfter(cut)
		must(t, from.write(name, data))
		finished = from.DisconnectVA(patiently(t)) == nil && from.Status().Pending == 0 && !strings.Contains(from.Status().VA.Problem, "pulled")
		recorded := from.Status().Pending == 0
		r.pull()
		if r.stay(to); recorded {
			to.wantFile(name, data)
		}
		if cut > 200 {
			t.Fatal("it never finishes")
		}
	}
	r.settle()
	r.checkAlike()
	if s := r.hosts[0].Status(); s.Conflicts > 0 {
		t.Fatalf("%d conflicts", s.Conflicts)
	}
}

// spoil damages a block on the host's disk.
func (h *host) spoil(text string) {
	var damage kv.Batch
	damage.PutBlob(refOf(text).AppendKey(table.Key(table.Blocks)), []byte(strings.ToUpper(text)))
	must(h.t, h.parts.Store.Write(&damage))
	h.crash(false)
}

func TestBlockThatAHostLosesComesBackFromAnother(t *testing.T) {
	t.Parallel()
	r := newRoute(t, va.MinSize, "ana", "ben")
	ana, ben := r.hosts[0], r.hosts[1]
	ana.put("file", "precious")
	r.settle()
	must(t, ben.Evict(t.Context(), "file"))
	ben.crash(false)
	ben.wantFile("file", []byte("precious"))

	ben.spoil("precious")
	if _, err := ben.read("file"); !errors.Is(err, ErrOffline) {
		t.Fatalf("got %v", err)
	}
	r.settle()
	ben.wantFile("file", []byte("precious"))
}

func TestDamagedBlockDoesNotStrandTheRestOfItsPack(t *testing.T) {
	t.Parallel()
	r := newRoute(t, va.MinSize, "ana", "ben")
	ana, ben := r.hosts[0], r.hosts[1]
	ana.put("damaged", "precious")
	must(t, ana.write("sound", noise(7, 9000)))
	r.goTo(ana)
	r.leave()
	ana.spoil("precious")
	r.rebuild(ana, ben)
	ana.put("again", "precious")
	r.settle()
	ben.wantFile("sound", noise(7, 9000))
	ben.wantFile("again", []byte("precious"))
}

func TestNewHostIsServedFromADeviceThatOtherFilesHaveFilled(t *testing.T) {
	t.Parallel()
	r := newRoute(t, 1<<30, "ana", "ben")
	ana := r.hosts[0]
	ana.put("file", "text")
	r.settle()
	ana.port().Size = 32 << 20
	r.goTo(ana)
	must(t, ana.AddVAHost(patiently(t), "cyd", false))
	r.join("cyd").wantFile("file", []byte("text"))
}
