package venus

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

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
)

// A Snapshot is a named state of the volume. It can be read under Path.
type Snapshot struct {
	Name     string    `json:"name"`
	Sequence uint64    `json:"sequence"`
	Time     time.Time `json:"time"`
	Path     string    `json:"path"`
}

func snapshotOf(top *volume.Node) Snapshot {
	name := top.Links[0].Name
	return Snapshot{name, top.ID.Era().Seq(), top.Ctime.Time(), path.Join(volume.SnapshotsName, name)}
}

func pastPath(seq uint64, at string) string {
	return path.Join(volume.SnapshotsName, volume.Numbered(seq).Name(), at)
}

// findSnapshot returns the top of a snapshot, or for a name such as @12 that of a numbered state.
func (v *Venus) findSnapshot(ctx context.Context, name string) (*volume.Node, error) {
	_, err := v.lister.Node(ctx, volume.Snapshots)
	var top *volume.Node
	if err == nil && volume.CheckName(name) == nil {
		top, err = v.lister.Lookup(ctx, volume.Link{Dir: volume.Snapshots, Name: name})
	}
	if top == nil && err == nil {
		err = noSnapshot(name)
	}
	return top, err
}

type noSnapshot string

func (name noSnapshot) Error() string {
	return fmt.Sprintf("there is no snapshot %q; cfs snapshot list shows them", string(name))
}

// Snapshots returns them all, oldest first.
func (v *Venus) Snapshots(ctx context.Context) ([]Snapshot, error) {
	if _, err := v.lister.Node(ctx, volume.Snapshots); err != nil {
		return nil, err
	} else if err := v.lister.ListAlone(ctx, volume.Snapshots); err != nil {
		return nil, err
	}
	v.view.Lock()
	defer v.view.Unlock()
	names, err := v.view.Names(volume.Snapshots)
	snapshots := []Snapshot{}
	for _, name := range names {
		if top, _ := v.view.Node(name.ID); top.Live() && name.ID.Era().IsSnapshot() {
			snapshots = append(snapshots, snapshotOf(top))
		}
	}
	slices.SortFunc(snapshots, func(a, b Snapshot) int { return cmp.Compare(a.Sequence, b.Sequence) })
	return snapshots, err
}

// CreateSnapshot syncs, and gives the volume's state a name.
func (v *Venus) CreateSnapshot(ctx context.Context, name string) (Snapshot, error) {
	if err := volume.CheckSnapshotName(name); err != nil {
		return Snapshot{}, err
	} else if err := v.Sync(ctx); err != nil {
		return Snapshot{}, err
	}
	// A state has one name, so a host that has just given it one makes this one try the next.
	for ours := (volume.ID{}); ; {
		top, err := v.findSnapshot(ctx, name)
		if err == nil && top.ID == ours {
			return snapshotOf(top), v.tree.handles.drain(ctx)
		} else if err == nil {
			return Snapshot{}, fmt.Errorf("there is a snapshot %q already; delete it, or choose another name", name)
		} else if !errors.As(err, new(noSnapshot)) {
			return Snapshot{}, err
		}
		seq := v.position().Seq
		if ours == volume.Snapshot(seq).Of(volume.Root) {
			return Snapshot{}, errors.New("the home has not taken the snapshot")
		}
		ours = volume.Snapshot(seq).Of(volume.Root)
		if err := v.commitNow(ctx, volume.Op{Kind: volume.OpLink, Node: ours, To: volume.Link{Dir: volume.Snapshots, Name: name}}); err != nil {
			return Snapshot{}, err
		}
	}
}

// commitNow passes the pending log by, and waits for the result to arrive.
func (v *Venus) commitNow(ctx context.Context, change volume.Op) error {
	v.view.Lock()
	op := v.author.sign(change)
	v.view.Unlock()
	return v.askHome(ctx, func(ctx context.Context, home remote.Home) (uint64, error) {
		return home.Commit(ctx, []*volume.Op{op})
	})
}

// DeleteSnapshot takes a snapshot's name away.
func (v *Venus) DeleteSnapshot(ctx context.Context, name string) error {
	if err := v.askHome(ctx, headOf); err != nil {
		return err
	}
	top, err := v.findSnapshot(ctx, name)
	if err != nil {
		return err
	} else if !top.ID.Era().IsSnapshot() {
		return noSnapshot(name)
	} else if err := v.commitNow(ctx, volume.Op{Kind: volume.OpRemove, Node: top.ID, From: top.Links[0]}); err != nil {
		return err
	}
	return v.tree.handles.drain(ctx)
}

// RestoreSnapshot syncs, and then makes the whole volume as it was in a
// snapshot, or in a state such as @12. It returns the state that it has left.
func (v *Venus) RestoreSnapshot(ctx context.Context, name string) (before Snapshot, err error) {
	if err := v.Sync(ctx); err != nil {
		return before, err
	}
	top, err := v.findSnapshot(ctx, name)
	if err != nil {
		return before, err
	}
	seq := v.position().Seq
	before = Snapshot{volume.Numbered(seq).Name(), seq, time.Now(), pastPath(seq, "")}
	wanted := volume.Restoration{To: min(top.ID.Era().Seq(), seq), From: seq, Origin: volume.Random(), Author: v.author.Author}
	if err := v.askHome(ctx, func(ctx context.Context, home remote.Home) (uint64, error) {
		return home.Restore(ctx, wanted)
	}); err != nil {
		return before, err
	}
	return before, v.tree.handles.drain(ctx)
}

// showSnapshot makes one the top of the tree, before anyone uses that.
func (v *Venus) showSnapshot(ctx context.Context, name string) error {
	top, err := v.findSnapshot(ctx, name)
	if err == nil {
		// Under its number, it outlasts its name.
		top, err = v.findSnapshot(ctx, top.ID.Era().Name())
	}
	if err != nil {
		return err
	}
	v.view.Lock()
	defer v.view.Unlock()
	v.lister.Top = top.ID
	v.tree.handles.setRoot(top.ID)
	return nil
}

// A Version is what a path held from one sequence number on.
type Version struct {
	Sequence uint64 `json:"sequence"`
	// Path is where the version can be read. It is empty if the name was free.
	Path  string    `json:"path,omitempty"`
	Size  int64     `json:"size"`
	Mtime time.Time `json:"mtime,omitzero"`
}

// Versions returns up to most of those that the home has of a path, newest first.
func (v *Venus) Versions(ctx context.Context, at string, most int) (versions []Version, err error) {
	top, err := v.lister.Resolve(ctx, "")
	if steps := strings.SplitN(at, "/", 3); len(steps) == 3 && steps[0] == volume.SnapshotsName {
		if past, _ := v.lister.Resolve(ctx, path.Join(steps[:2]...)); past != nil && past.ID.ReadOnly() {
			top, at = past, steps[2]
		}
	}
	if err != nil || volume.CheckPath(at) != nil {
		return nil, orErrno(err, syscall.EISDIR)
	}
	err = v.names.Do(ctx, func(home remote.Home) error {
		seq := v.position().Seq
		if era := top.ID.Era(); era != 0 {
			seq = era.Seq()
		}
		found, err := home.History(ctx, seq, at, most)
		versions = make([]Version, len(found))
		for i, f := range found {
			if versions[i].Sequence = f.Seq; f.Node != nil {
				versions[i] = Version{f.Seq, pastPath(f.Seq, f.Path), f.Node.Content.Size, f.Node.Mtime.Time()}
			}
		}
		return err
	})
	return versions, err
}
