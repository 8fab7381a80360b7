package venus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/conflicts"
)

// FollowManually, as Options.Follow, shows other hosts' changes only on Refresh and Sync.
const FollowManually time.Duration = -1

const settingForked = "forked"

var (
	errForked    = errors.New("this host is forked; run cfs merge")
	errNotForked = errors.New("this host is not forked; cfs fork does that")
)

// startHold comes before the log is first followed. A mount starts fresh, unless it is forked.
func (v *Venus) startHold() {
	if v.options.Follow != 0 && !v.forked() {
		v.follower.Hold.Refresh()
	}
	v.tasks.start(func(ctx context.Context) {
		for v.options.Follow > 0 && wake.Sleep(ctx, v.options.Follow) {
			v.forking.Lock()
			if !v.forked() {
				v.follower.Hold.Refresh()
			}
			v.forking.Unlock()
		}
	})
}

func (v *Venus) forked() bool { return errors.Is(v.uploader.Problem(), errForked) }

func (v *Venus) applyFork(forked bool) {
	v.follower.Hold.Set(forked || v.options.Follow != 0)
	if forked {
		v.uploader.Pause(errForked)
	} else {
		v.uploader.Pause(nil)
	}
}

func (v *Venus) storeFork(forked bool) error {
	return v.store.Set(settingKey(settingForked), fmt.Append(nil, forked))
}

func (v *Venus) setFork(forked bool) error {
	err := v.storeFork(forked)
	if err == nil {
		err = v.store.Sync()
	}
	if err == nil {
		v.applyFork(forked)
	}
	return err
}

// Fork isolates this host until Merge: it sees no one's changes, and no one sees
// its own. It starts from a snapshot, or with no name from what it shows, after
// a sync if the home is in reach.
func (v *Venus) Fork(ctx context.Context, snapshot string) error {
	v.forking.Lock()
	defer v.forking.Unlock()
	if v.forked() {
		return errors.New("this host is forked already; run cfs merge first")
	} else if v.options.Snapshot != "" {
		return errors.New("a snapshot's mount cannot be forked; mount the volume, and run cfs fork NAME")
	}
	if snapshot != "" || v.link.State().Connected {
		if err := v.Sync(ctx); err != nil {
			return err
		}
	}
	if snapshot == "" {
		return v.setFork(true)
	}
	top, err := v.findSnapshot(ctx, snapshot)
	if err != nil {
		return err
	} else if err := v.setFork(true); err != nil {
		return err
	}
	if err := v.awaitLog(ctx, v.follower.Hold.MoveTo(top.ID.Era().Seq())); err != nil {
		return errors.Join(err, v.setFork(false))
	}
	// The host may leave the network as soon as this returns. Failing that, the next connection pins the base.
	_ = v.link.Do(ctx, func(home remote.Home) error {
		_, err := remote.Pin(ctx, home, v.golden.Keeper(), v.position().Seq, nil)
		return err
	})
	v.server.PinAsked.Raise()
	return v.tree.handles.drain(ctx)
}

// Merge ends a fork, and syncs. Where both sides changed a file, both versions are kept.
// Where names go first, it ends as Refresh does once they are committed without a conflict.
func (v *Venus) Merge(ctx context.Context) error {
	v.forking.Lock()
	defer v.forking.Unlock()
	if !v.forked() {
		return errNotForked
	}
	if !v.link.State().Connected {
		if err := v.Probe(ctx); err != nil {
			return err
		}
	}
	if v.steward.Policy() == volume.Shared {
		if err := v.setFork(false); err != nil {
			return err
		}
		return v.Sync(ctx)
	}
	// The sync before the first commit makes this durable too.
	if err := v.storeFork(false); err != nil {
		return err
	}
	// The log stays paused for now, or the answers could queue behind it.
	conflicted, reached, attempts := v.uploader.Conflicts.Load(), v.uploader.Reached.Load(), v.link.State().Attempts
	v.uploader.Pause(nil)
	err := v.sendSound(ctx)
	switch v.applyFork(false); {
	case err != nil:
		return err
	case v.uploader.Conflicts.Load() != conflicted:
		return v.catchUp(ctx)
	case v.uploader.Reached.Load() == reached:
		return v.Refresh(ctx)
	}
	return v.promise(ctx, v.uploader.Reached.Load(), attempts)
}

// A Clash is a conflict that a merge would make. Each side is a path that can
// be read, or is empty if that side has no such file.
type Clash struct {
	Kind   ConflictKind `json:"kind"`
	Path   string       `json:"path"`
	Base   string       `json:"base"`
	Mine   string       `json:"mine"`
	Theirs string       `json:"theirs"`
}

// Clashes finds them from names alone, and changes nothing.
func (v *Venus) Clashes(ctx context.Context) ([]Clash, error) {
	v.forking.Lock()
	defer v.forking.Unlock()
	if !v.forked() {
		return nil, errNotForked
	} else if err := v.tree.files.publishAll(); err != nil {
		return nil, err
	}
	if v.va.replica != nil {
		if err := v.ReplayVA(ctx); err != nil {
			return nil, err
		}
	}
	since, head, err := v.logSince(ctx, v.position())
	if errors.Is(err, remote.ErrFarBehind) {
		return nil, errors.New("too much has changed since the fork to look ahead; cfs merge keeps both sides of every conflict")
	} else if err != nil {
		return nil, err
	}
	v.view.Lock()
	defer v.view.Unlock()
	theirs := volume.NewOverlay(v.view.Mirror())
	for _, n := range since {
		theirs.Set(n)
	}
	merged, meant := volume.NewOverlay(theirs), map[volume.ID]volume.ID{}
	for e := range v.view.Queue().All() {
		nodes, _, err := volume.Apply(merged, e.Op)
		if err != nil {
			return nil, err
		}
		for _, n := range nodes {
			merged.Set(n)
		}
		for _, step := range e.Op.Steps() {
			meant[step.Mark()] = step.Node
		}
	}
	var marked []*volume.Node
	for _, id := range merged.IDs() {
		if n, _ := merged.Node(id); n.InConflict() {
			marked = append(marked, n)
		}
	}
	clashes := []Clash{}
	for _, d := range conflicts.Among(merged, marked) {
		old, _ := theirs.Node(d.Node.ID)
		if !old.InConflict() || !slices.ContainsFunc(old.Conflicts, func(c volume.Conflict) bool { return c.ID == d.ID }) {
			clashes = append(clashes, v.clash(d, meant[d.ID], theirs, head))
		}
	}
	slices.SortFunc(clashes, func(a, b Clash) int {
		return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Mine, b.Mine))
	})
	return slices.Compact(clashes), nil
}

// logSince returns the records in the log after a position, and the sequence number of its head.
func (v *Venus) logSince(ctx context.Context, after volume.Position) (nodes []*volume.Node, head uint64, err error) {
	reached := errors.New("the head has been reached")
	err = v.names.Do(ctx, func(home remote.Home) error {
		nodes, head = nil, after.Seq
		return home.Follow(ctx, after, false, func(entry volume.Entry) error {
			if len(entry.Results) == 0 {
				return reached
			}
			nodes, head = append(nodes, entry.Nodes...), head+1
			return nil
		})
	})
	if errors.Is(err, reached) {
		err = nil
	}
	return nodes, head, err
}

// clash describes a dispute that an operation on some node would cause. It needs the view's lock.
func (v *Venus) clash(d conflicts.Dispute, meant volume.ID, theirs volume.Records, head uint64) Clash {
	c, marked, disputed := Clash{Kind: conflictKinds[d.Kind]}, d.Node, d.Name()
	pathIn := func(records volume.Records, ids ...volume.ID) string {
		for _, id := range ids {
			if n, _ := records.Node(id); n.Live() {
				at, _, _ := volume.Path(records, n)
				return at
			}
		}
		return ""
	}
	sides := []volume.ID{marked.ID}
	if d.Beside() {
		rival, _ := theirs.Child(disputed)
		sides = []volume.ID{rival}
	}
	before, _ := v.view.Mirror().Child(disputed)
	now, _ := v.view.Records().Child(disputed)
	if c.Mine = pathIn(v.view.Records(), marked.ID); c.Kind == BothChanged {
		c.Mine = pathIn(v.view.Records(), meant, now)
	}
	base, other := pathIn(v.view.Mirror(), before, meant, marked.ID), pathIn(theirs, sides...)
	if c.Path = cmp.Or(other, c.Mine, base); base != "" {
		c.Base = pastPath(v.view.Mirror().Position().Seq, base)
	}
	if other != "" {
		c.Theirs = pastPath(head, other)
	}
	return c
}
