package venus

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// asCopy leaves out what a copy of a tree need not share with it.
func (s snapshot) asCopy() snapshot {
	kept := snapshot{}
	for at, it := range s {
		it.Inode, it.Ctime = 0, time.Time{}
		kept[at] = it
	}
	return kept
}

func TestModelSnapshotsKeepAndRestoreEveryState(t *testing.T) {
	forSomeSeeds(t, func(t *testing.T, w *workload) {
		world := newWorld(t)
		ana, ben := world.host("ana"), world.host("ben")
		var states []snapshot
		for round := range 4 {
			for range 50 {
				w.step(ana)
			}
			w.finishAll(ana)
			_, err := ana.CreateSnapshot(patiently(t), fmt.Sprint(round))
			must(t, err)
			states = append(states, ana.snapshot().asCopy())
		}
		for _, round := range w.random.Perm(len(states)) {
			name, want := fmt.Sprint(round), states[round]
			mounted := world.host("old", func(o *Options) { o.Snapshot = name })
			if differences := mounted.snapshot().asCopy().differences(want); differences != nil {
				t.Fatalf("snapshot %s differs: %v", name, differences)
			}
			_, err := ben.RestoreSnapshot(patiently(t), name)
			must(t, err)
			ana.sync()
			if differences := ana.snapshot().asCopy().differences(want); differences != nil || ana.Status().Conflicts > 0 {
				t.Fatalf("with %d conflicts, restoring %s differs: %v", ana.Status().Conflicts, name, differences)
			}
		}
	})
}

func TestSnapshotIsUnlistedReadOnlyAndCached(t *testing.T) {
	t.Parallel()
	w, ctx := newWorld(t), patiently(t)
	ana, ben := w.host("ana"), w.host("ben")
	must(t, ana.mkdir("dir"))
	ana.put("dir/file", "old")
	for _, name := range []string{"first", "second"} {
		_, err := ana.CreateSnapshot(ctx, name)
		must(t, err)
	}
	ana.put("dir/file", "new")
	ana.sync()
	ben.sync()
	_, err := ben.CreateSnapshot(ctx, "first")
	wantError(t, err, "already")
	ben.wantFile(".snapshots/first/dir/file", []byte("old"))
	if tree := ben.snapshot(); len(tree) != 3 {
		t.Fatal(tree.contents())
	}
	for _, err := range []error{
		ben.write(".snapshots/first/dir/file", nil), ben.write(".snapshots/first/new", nil), ben.mkdir(".snapshots/third"),
		ben.remove(ctx, ".snapshots/first/dir/file"), ben.remove(ctx, ".snapshots/first"),
		ben.rename(ctx, "dir", ".snapshots", Replace), ben.rename(ctx, ".snapshots/first/dir", "moved", Replace), ben.rename(ctx, "dir", ".snapshots/first/moved", Replace),
	} {
		if !errors.Is(err, syscall.EROFS) {
			t.Errorf("got %v", err)
		}
	}
	mounted := w.host("old", func(o *Options) { o.Snapshot = "second" })
	must(t, ana.DeleteSnapshot(ctx, "second"))
	mounted.sync()
	mounted.wantFile("dir/file", []byte("old"))
	wantError(t, ana.DeleteSnapshot(ctx, "second"), "no snapshot")
	ben.sync()
	_, errNumbered := ben.find(ctx, ".snapshots/@1")
	_, errFuture := ben.find(ctx, ".snapshots/@999")
	folder, err := ben.find(ctx, ".snapshots")
	must(t, errors.Join(errNumbered, err))
	if names := slices.Collect(maps.Keys(ben.list(folder.Handle))); !slices.Equal(names, []string{"first"}) || !errors.Is(errFuture, syscall.ENOENT) {
		t.Fatal(names, errFuture)
	}
	ben.partition(true)
	ben.crash(false)
	ben.wantFile(".snapshots/first/dir/file", []byte("old"))
}

func TestVersionsFollowSavesDeletionsAndRenames(t *testing.T) {
	t.Parallel()
	h, ctx := newWorld(t).host("ana"), patiently(t)
	for _, step := range []func() error{
		func() error { return h.write("draft", []byte("1")) },
		func() error { return h.write("draft", []byte("2")) },
		func() error { return h.rename(ctx, "draft", "notes", Replace) },
		func() error { return h.write("notes.tmp", []byte("3")) },
		func() error { return h.rename(ctx, "notes.tmp", "notes", Replace) },
		func() error { return h.remove(ctx, "notes") },
		func() error { return h.write("notes", []byte("4")) },
		func() error { return h.write("notes", []byte("4")) },
	} {
		must(t, step())
		h.sync()
	}
	wantVersions := func(at, want string) {
		t.Helper()
		versions, err := h.Versions(ctx, at, 10)
		must(t, err)
		var got []string
		for _, v := range versions {
			data, _ := h.read(v.Path)
			got = append(got, path.Base(v.Path)+"="+string(data))
		}
		if strings.Join(got, " ") != want {
			t.Fatalf("got %q, want %q", got, want)
		}
	}
	wantVersions("notes", "notes=4 .= notes=3 notes=2 draft=1")

	must(t, errors.Join(h.mkdir("dir"), h.write("dir/f", []byte("1"))))
	_, err := h.CreateSnapshot(ctx, "first")
	must(t, errors.Join(err, h.write("dir/f", []byte("2")), h.Sync(ctx), h.remove(ctx, "dir/f"), h.remove(ctx, "dir"), h.Sync(ctx)))
	wantVersions("dir/f", ".= f=2 f=1")
	_, err = h.RestoreSnapshot(ctx, "first")
	must(t, err)
	wantVersions("dir/f", "f=1 .= f=2 f=1")
	wantVersions(".snapshots/first/dir/f", "f=1")
}

func TestRestoreThatIsRepeatedKeepsLaterWork(t *testing.T) {
	t.Parallel()
	w, ctx := newWorld(t), patiently(t)
	ana, ben := w.host("ana"), w.host("ben")
	ana.put("file", "old")
	first, err := ana.CreateSnapshot(ctx, "first")
	must(t, errors.Join(err, ana.write("file", []byte("new")), ana.Sync(ctx)))
	wanted := volume.Restoration{To: first.Sequence, From: ana.parts.View.Position().Seq, Origin: volume.Random()}
	for _, name := range []string{"before", "file"} {
		ben.sync()
		ben.put(name, "ben's")
		ben.sync()
		must(t, ana.AskHome(ctx, func(ctx context.Context, home remote.Home) (uint64, error) { return home.Restore(ctx, wanted) }))
	}
	if got := ana.snapshot().contents(); !maps.Equal(got, map[string]string{".": "", "before": "ben's", "file": "ben's"}) {
		t.Fatal(got)
	}
}

func TestSnapshotsMountCannotSettleTheVolumesConflicts(t *testing.T) {
	t.Parallel()
	w, ctx := newWorld(t), patiently(t)
	ana, ben := w.host("ana"), w.host("ben")
	_, err := ana.CreateSnapshot(ctx, "first")
	must(t, err)
	mounted := w.host("old", func(o *Options) { o.Snapshot = "first" })
	ben.Disconnect()
	for _, h := range []*host{ana, ben} {
		h.put("file", h.options.Host)
		h.sync()
	}
	mounted.sync()
	if _, err := mounted.Repair(ctx, "file", api.KeepMine); err == nil || mounted.Status().Conflicts != 0 || ben.Status().Conflicts != 1 {
		t.Fatal(err)
	}
}

func TestManualFollowerSeesChangesOnlyOnRefreshAndStillUploads(t *testing.T) {
	t.Parallel()
	w, ctx := newWorld(t), patiently(t)
	ana := w.host("ana")
	must(t, ana.mkdir("unread"))
	ana.put("unread/file", "old")
	ana.sync()
	ben := w.host("ben", func(o *Options) { o.Follow, o.CacheSize, o.mostBehind = FollowManually, MinCacheSize, 20 })
	ana.put("unread/file", "new")
	ana.sync()
	// More than the cache holds, so committed work must not stay pinned.
	for i := range byte(4) {
		must(t, ben.write(fmt.Sprint("ben", i), noise(i, 3<<20)))
	}
	must(t, ben.parts.View.Moved.Until(ctx, func() bool { return ben.Status().Pending == 0 }))
	ben.partition(false)
	must(t, ben.Reconnect(ctx))
	ben.wantFile("unread/file", []byte("old"))
	ben.wantFile("ben0", noise(0, 3<<20))
	ana.sync()
	ana.wantFile("ben3", noise(3, 3<<20))
	must(t, ben.Refresh(ctx))
	ben.wantFile("unread/file", []byte("new"))

	// Too far behind for the log.
	must(t, ben.rename(ctx, "ben0", "moved", Replace))
	must(t, ben.parts.View.Moved.Until(ctx, func() bool { return ben.Status().Pending == 0 }))
	ana.sync()
	must(t, ana.rename(ctx, "moved", "moved again", Replace))
	for i := range 30 {
		ana.put(fmt.Sprint("unread/", i), "more")
	}
	ana.sync()
	must(t, ben.Refresh(ctx))
	ben.wantFile("moved again", noise(0, 3<<20))
	ben.wantFile("unread/29", []byte("more"))
}

func TestForkIsIsolatedUntilAMergeWhoseConflictsCanBeReadFirst(t *testing.T) {
	t.Parallel()
	w, ctx := newWorld(t), patiently(t)
	ana, ben := w.host("ana"), w.host("ben")
	for _, name := range []string{"edited", "saved", "deleted here", "deleted there", "mine", "theirs"} {
		ana.put(name, "base")
	}
	_, err := ana.CreateSnapshot(ctx, "base")
	must(t, err)
	for _, name := range []string{"edited", "saved", "deleted here", "theirs", "new"} {
		ana.put(name, "theirs")
	}
	must(t, ana.remove(ctx, "deleted there"))
	ana.sync()

	must(t, ben.Fork(ctx, "base"))
	for _, name := range []string{"edited", "saved.tmp", "deleted there", "mine", "new"} {
		ben.put(name, "mine")
	}
	must(t, errors.Join(ben.rename(ctx, "saved.tmp", "saved", Replace), ben.remove(ctx, "deleted here")))
	// Nor does a cache that must be checked move it.
	must(t, ben.parts.Store.Set(table.Key(table.Suspect), nil))
	ben.crash(false)
	wantError(t, ben.Sync(ctx), "forked")
	ben.wantFile("theirs", []byte("base"))
	clashes, err := ben.Clashes(ctx)
	must(t, err)
	var got []string
	for _, c := range clashes {
		line := c.Path + ":"
		for _, side := range []string{c.Base, c.Mine, c.Theirs} {
			data, err := ben.read(side)
			if side == "" {
				data, err = []byte("-"), nil
			}
			must(t, err)
			line += " " + string(data)
		}
		got = append(got, line)
	}
	want := []string{"deleted here: base - theirs", "deleted there: base mine -", "edited: base mine theirs", "new: - mine theirs", "saved: base mine theirs"}
	if !slices.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
	ana.sync()
	ana.wantFile("mine", []byte("base"))

	must(t, ben.Merge(ctx))
	ana.sync()
	ana.wantFile("mine", []byte("mine"))
	if differences := ben.snapshot().differences(ana.snapshot()); differences != nil || ben.Status().Conflicts != len(want) {
		t.Fatal(differences, ben.Status().Conflicts)
	}
}

func TestSnapshotsAndForksTravelOnAVA(t *testing.T) {
	t.Parallel()
	r, ctx := newRoute(t, va.MinSize, "ana", "ben"), patiently(t)
	ana, ben := r.hosts[0], r.hosts[1]
	ben.put("file", "old")
	_, err := ben.CreateSnapshot(ctx, "first")
	must(t, err)
	ben.put("file", "new")
	r.stay(ana)
	must(t, ana.Fork(ctx, "first"))
	ana.wantFile("file", []byte("old"))
	ana.put("forked", "ana's")
	r.stay(ben)
	if _, err := ben.read("forked"); !errors.Is(err, syscall.ENOENT) {
		t.Fatal(err)
	}
	_, err = ben.RestoreSnapshot(ctx, "first")
	must(t, err)
	_, err = ana.Clashes(ctx)
	wantError(t, err, "plug")
	r.goTo(ana)
	must(t, ana.Merge(ctx))
	r.settle()
	if tree := r.checkAlike().contents(); !maps.Equal(tree, map[string]string{".": "", "file": "old", "forked": "ana's"}) {
		t.Fatal(tree)
	}
	ana.wantFile(".snapshots/first/file", []byte("old"))
}
