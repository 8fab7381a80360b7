package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/backup"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/server/internal/accounts"
)

func (a *archive) backUp(dir string, patience time.Duration) backup.Result {
	a.Helper()
	folder, err := backup.OpenFor(dir, a.dialer.Key.Server)
	must(a.T, err)
	result, err := folder.Take(a.Context(), a.upkeep, patience, func(backup.Result) {})
	must(a.T, errors.Join(err, folder.Close()))
	return result
}

func (a *archive) wantRestorable(dir string, r backup.Result) {
	a.Helper()
	if !r.Complete {
		a.Fatalf("the backup lacks %d blocks and %v", r.Damaged, r.Lacking)
	}
	restored := a.TempDir()
	_, err := Restore(a.Context(), dir, r.Number, restored, Options{}, func(backup.Restored) {})
	must(a.T, err)
	wantSoundFolder(a.T, restored)
}

// rewrite gives a file of its own new content.
func (a *archive) rewrite(text string) {
	ref := content.ChunkRef([]byte(text))
	must(a.T, a.volume.Wants.Mend(ref, []byte(text)))
	op, now := creation("rewritten", ref), a.volume.Now()
	id, err := now.Child(op.To)
	if must(a.T, err); !id.IsZero() {
		n, err := now.Named(id)
		must(a.T, err)
		op.Kind, op.Node, op.Base, op.Set, op.New = volume.OpUpdate, id, n.Version, volume.SetContent, volume.Values{Content: ref}
	}
	_, err = a.volume.Commit([]*volume.Op{op})
	must(a.T, err)
}

// collect keeps no history. It gives up if it would have to wait.
func (a *archive) collect() (ran bool) {
	ctx, cancel := context.WithCancel(a.Context())
	defer cancel()
	stream, err := pb.NewRetentionClient(a.admin).Collect(ctx, &pb.CollectRequest{Keep: new(uint64(0))})
	for err == nil {
		var reply *pb.CollectReply
		if reply, err = stream.Recv(); reply.GetWaiting() {
			return false
		}
	}
	if !errors.Is(err, io.EOF) {
		a.Fatal(err)
	}
	return true
}

func TestNothingIsCollectedUnderABackup(t *testing.T) {
	a := newArchive(t)
	a.rewrite("at the backup's moment")
	dir := filepath.Join(t.TempDir(), "backups")
	folder, err := backup.OpenFor(dir, a.dialer.Key.Server)
	must(t, err)
	tried := false
	r, err := folder.Take(t.Context(), a.upkeep, 0, func(backup.Result) {
		if !tried {
			tried = true
			if a.rewrite("later"); a.collect() {
				t.Error("a collection ran")
			}
		}
	})
	must(t, errors.Join(err, folder.Close()))
	if a.wantRestorable(dir, r); !a.collect() {
		t.Error("the backup holds collection off for ever")
	}
}

func TestCollectionThatWasCutOffIsNoDamage(t *testing.T) {
	a := newArchive(t)
	for i := range 4 {
		if a.rewrite(fmt.Sprint("version ", i)); i == 1 {
			must(t, a.volume.Schedules.Run(home.Schedule{Name: "kept", Every: time.Hour, Keep: 1}, time.Now()))
		}
	}
	// Content goes first, and so these rows are what is left at worst.
	var versions kv.Batch
	entry, err := a.server.registry.entry(DefaultVolume)
	must(t, err)
	must(t, kv.Each(t.Context(), a.server.store, entry.Prefix(), func(key, value []byte) error {
		if _, role := home.ContentOf(key[len(entry.Prefix()):], value); role == home.IsVersion {
			versions.Put(key, value)
		}
		return nil
	}))
	a.collect()
	if held, err := a.volume.Blocks.HasBlock(content.ChunkRef([]byte("version 2"))); held || err != nil {
		t.Fatalf("nothing was collected: %v", err)
	}
	dir := filepath.Join(t.TempDir(), "backups")
	a.wantRestorable(dir, a.backUp(dir, 0))
	must(t, a.server.store.Write(&versions))
	dir = filepath.Join(t.TempDir(), "backups")
	a.wantRestorable(dir, a.backUp(dir, 0))

	a.lose(content.ChunkRef([]byte("version 1")))
	if damaged, _ := a.check(false); fmt.Sprint(damaged) != "[rewritten]" {
		t.Errorf("with the snapshot's version lost: %q", damaged)
	}
}

func TestBackupAfterALossIsCompleteOnlyIfTheFolderHasTheContent(t *testing.T) {
	a := newArchive(t)
	earlier := filepath.Join(t.TempDir(), "earlier")
	if r := a.backUp(earlier, 0); !r.Complete {
		t.Fatalf("%+v", r)
	}
	a.lose(a.files["small"][0])
	a.lose(content.ChunkRef([]byte("the end of sparse")))
	a.spoil([]byte("the end of medium"))
	if r := a.backUp(filepath.Join(t.TempDir(), "new"), 0); r.Complete || r.Damaged != 3 {
		t.Fatalf("into a new folder: complete %v, %d damaged", r.Complete, r.Damaged)
	}
	a.wantRestorable(earlier, a.backUp(earlier, 0))
}

func TestBackupWaitsForAsLongAsAHostIsSending(t *testing.T) {
	t.Parallel()
	a := newArchive(t)
	const text = "a golden copy"
	ref := content.ChunkRef([]byte(text))
	must(t, a.volume.Custody.SetPolicy(volume.Stationary))
	_, _, err := a.volume.Custody.CommitKept([]*volume.Op{creation("kept", ref)}, volume.Keeper{ID: 1, Name: "laptop"}, []content.Ref{ref})
	must(t, err)
	dir := filepath.Join(t.TempDir(), "backups")
	if r := a.backUp(dir, 0); r.Complete || len(r.Lacking) != 1 || r.Lacking[0].Path != "kept" {
		t.Fatalf("with no host: %+v", r.Lacking)
	}
	folder, err := backup.OpenFor(dir, a.dialer.Key.Server)
	must(t, err)
	start := time.Now()
	r, err := folder.Take(t.Context(), a.upkeep, 2*time.Second, func(r backup.Result) {
		if r.Awaited > 0 && time.Since(start) < 3*time.Second {
			_, err := pb.NewKeepersClient(a.admin).Supplying(t.Context(), &pb.SupplyingRequest{Volume: DefaultVolume})
			must(t, err)
		} else if r.Awaited > 0 {
			must(t, a.volume.Wants.Mend(ref, []byte(text)))
		}
	})
	if must(t, errors.Join(err, folder.Close())); !r.Complete {
		t.Fatalf("with a slow host: %+v", r.Lacking)
	}
}

func TestBackupIsIncompleteWhileARecipeIsLost(t *testing.T) {
	a := newArchive(t)
	dir := filepath.Join(t.TempDir(), "backups")
	a.wantRestorable(dir, a.backUp(dir, 0))
	for _, ref := range a.files["medium"] {
		if ref.IsRecipe() {
			a.lose(ref)
		}
	}
	a.lose(content.ChunkRef([]byte("the end of medium")))
	if r := a.backUp(dir, 0); r.Complete {
		t.Error("it passes for complete without the chunk, so that --keep would delete the last copy")
	}
}

func TestBackupFailsIfAVolumeIsDeletedBeforeItHasItsGoldenCopies(t *testing.T) {
	a := newArchive(t)
	ref := content.ChunkRef([]byte("a golden copy"))
	must(t, a.volume.Custody.SetPolicy(volume.Stationary))
	_, _, err := a.volume.Custody.CommitKept([]*volume.Op{creation("kept", ref)}, volume.Keeper{ID: 1, Name: "laptop"}, []content.Ref{ref})
	must(t, err)
	site := a.server.newSite(func(uint32) {})
	site.Open = func(accounts.Volume) (*home.Volume, error) { return nil, home.ErrDeleted }
	if err := site.Backup(mutedCaller{ctx: t.Context()}, 0, t.TempDir()); !errors.Is(err, home.ErrDeleted) {
		t.Errorf("got %v", err)
	}
}

// A mutedCaller hangs up as soon as it is sent anything.
type mutedCaller struct {
	pb.Upkeep_BackupServer
	ctx context.Context
}

func (c mutedCaller) Context() context.Context { return c.ctx }
func (mutedCaller) Send(*pb.BackupReply) error { return io.ErrClosedPipe }
