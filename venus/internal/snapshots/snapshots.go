// Package snapshots names, lists and restores states of a volume, and finds the older versions of its files.
package snapshots

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/names"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/syncer"
	"github.com/caravanfs/caravanfs/venus/internal/tree"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A History is safe for concurrent use.
type History struct {
	View   *view.View
	Author *outbox.Author
	Lister *names.Lister
	Tree   *tree.Tree
	Syncer *syncer.Syncer
}

func snapshotOf(top *volume.Node) api.Snapshot {
	name := top.Links[0].Name
	return api.Snapshot{
		Name: name, Sequence: top.ID.Era().Seq(), Time: top.Ctime.Time(), Path: path.Join(volume.SnapshotsName, name),
	}
}

// Snapshots returns them all, oldest first.
func (h *History) Snapshots(ctx context.Context) ([]api.Snapshot, error) {
	if _, err := h.Lister.Node(ctx, volume.Snapshots); err != nil {
		return nil, err
	} else if err := h.Lister.ListAlone(ctx, volume.Snapshots); err != nil {
		return nil, err
	}
	snapshots := []api.Snapshot{}
	err := h.View.With(func(tx *view.Tx) error {
		entries, err := tx.Names(volume.Snapshots)
		for _, name := range entries {
			if top, _ := tx.Node(name.ID); top.Live() && name.ID.Era().IsSnapshot() {
				snapshots = append(snapshots, snapshotOf(top))
			}
		}
		return err
	})
	slices.SortFunc(snapshots, func(a, b api.Snapshot) int { return cmp.Compare(a.Sequence, b.Sequence) })
	return snapshots, err
}

// CreateSnapshot syncs, and gives the volume's state a name.
func (h *History) CreateSnapshot(ctx context.Context, name string) (api.Snapshot, error) {
	if err := volume.CheckSnapshotName(name); err != nil {
		return api.Snapshot{}, err
	} else if err := h.Syncer.Sync(ctx); err != nil {
		return api.Snapshot{}, err
	}
	// A state has one name, so a host that has just given it one makes this one try the next.
	for ours := (volume.ID{}); ; {
		top, err := h.Lister.Snapshot(ctx, name)
		if err == nil && top.ID == ours {
			return snapshotOf(top), h.Tree.Drain(ctx)
		} else if err == nil {
			return api.Snapshot{}, fmt.Errorf("there is a snapshot %q already; delete it, or choose another name", name)
		} else if !errors.As(err, new(names.NoSnapshot)) {
			return api.Snapshot{}, err
		}
		seq := h.View.Position().Seq
		if ours == volume.Snapshot(seq).Of(volume.Root) {
			return api.Snapshot{}, errors.New("the home has not taken the snapshot")
		}
		ours = volume.Snapshot(seq).Of(volume.Root)
		if err := h.commitNow(ctx, volume.Op{Kind: volume.OpLink, Node: ours, To: volume.Link{Dir: volume.Snapshots, Name: name}}); err != nil {
			return api.Snapshot{}, err
		}
	}
}

// commitNow passes the outbox by, and waits for the result to arrive.
func (h *History) commitNow(ctx context.Context, change volume.Op) error {
	op := h.Author.Sign(change)
	return h.Syncer.AskHome(ctx, func(ctx context.Context, home remote.Home) (uint64, error) {
		return home.Commit(ctx, []*volume.Op{op})
	})
}

// DeleteSnapshot takes a snapshot's name away.
func (h *History) DeleteSnapshot(ctx context.Context, name string) error {
	if err := h.Syncer.AskHome(ctx, syncer.HeadOf); err != nil {
		return err
	}
	top, err := h.Lister.Snapshot(ctx, name)
	if err != nil {
		return err
	} else if !top.ID.Era().IsSnapshot() {
		return names.NoSnapshot(name)
	} else if err := h.commitNow(ctx, volume.Op{Kind: volume.OpRemove, Node: top.ID, From: top.Links[0]}); err != nil {
		return err
	}
	return h.Tree.Drain(ctx)
}

// RestoreSnapshot syncs, and then makes the whole volume as it was in a
// snapshot, or in a state such as @12. It returns the state that it has left.
func (h *History) RestoreSnapshot(ctx context.Context, name string) (before api.Snapshot, err error) {
	if err := h.Syncer.Sync(ctx); err != nil {
		return before, err
	}
	top, err := h.Lister.Snapshot(ctx, name)
	if err != nil {
		return before, err
	}
	seq := h.View.Position().Seq
	before = api.Snapshot{Name: volume.Numbered(seq).Name(), Sequence: seq, Time: time.Now(), Path: names.PastPath(seq, "")}
	wanted := volume.Restoration{To: min(top.ID.Era().Seq(), seq), From: seq, Origin: volume.Random(), Author: h.Author.Author}
	if err := h.Syncer.AskHome(ctx, func(ctx context.Context, home remote.Home) (uint64, error) {
		return home.Restore(ctx, wanted)
	}); err != nil {
		return before, err
	}
	return before, h.Tree.Drain(ctx)
}

// Versions returns up to most of those that the home has of a path, newest first.
func (h *History) Versions(ctx context.Context, at string, most int) (versions []api.Version, err error) {
	top, err := h.Lister.Resolve(ctx, "")
	if steps := strings.SplitN(at, "/", 3); len(steps) == 3 && steps[0] == volume.SnapshotsName {
		if past, _ := h.Lister.Resolve(ctx, path.Join(steps[:2]...)); past != nil && past.ID.ReadOnly() {
			top, at = past, steps[2]
		}
	}
	if err != nil || volume.CheckPath(at) != nil {
		return nil, cmp.Or[error](err, syscall.EISDIR)
	}
	err = h.Syncer.Names.Do(ctx, func(home remote.Home) error {
		seq := h.View.Position().Seq
		if era := top.ID.Era(); era != 0 {
			seq = era.Seq()
		}
		found, err := home.History(ctx, seq, at, most)
		versions = make([]api.Version, len(found))
		for i, f := range found {
			v := &versions[i]
			v.Sequence = f.Seq
			if f.Node != nil {
				v.Path, v.Size, v.Mtime = names.PastPath(f.Seq, f.Path), f.Node.Content.Size, f.Node.Mtime.Time()
			}
		}
		return err
	})
	return versions, err
}

// ShowSnapshot makes one the top of the tree, before anyone uses that.
func (h *History) ShowSnapshot(ctx context.Context, name string) error {
	top, err := h.Lister.Snapshot(ctx, name)
	if err == nil {
		// Under its number, it outlasts its name.
		top, err = h.Lister.Snapshot(ctx, top.ID.Era().Name())
	}
	if err == nil {
		h.Tree.ShowOnly(top.ID)
	}
	return err
}
