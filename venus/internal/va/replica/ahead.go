package replica

import (
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
)

// A state is the volume at one position.
type state interface {
	volume.Records
	List(dir volume.ID, foldersOnly bool, visit func(*volume.Node) error) error
	Conflicts(visit func(*volume.Node) error) error
}

// An ahead is the state at the VA's head: the VA's index laid over a log that
// is still being replayed. The index forgets what the log here has, so it is
// always asked first.
type ahead struct {
	visit    *dock.Visit
	local    *home.Volume
	position volume.Position
}

// Show makes the VA's newest tree the one that is shown, and returns its
// position, unless the VA and this host lack part of the log between them.
func (r *Replica) Show(v *dock.Visit) (_ volume.Position, shown bool) {
	// Replaying a few keys takes no longer than looking them up.
	const few = 4096
	r.extending.Lock()
	defer r.extending.Unlock()
	root, head := v.Root(), r.head()
	if a := r.looksAhead(); a != nil && a.visit == v {
		return a.position, true
	}
	keys, indexed := root.Indexed(head.Seq)
	if indexed && keys > few && !r.mirrorExceeds(2*keys) {
		r.ahead.Store(&ahead{v, r.volume.Load(), root.Head})
		r.changed.Raise()
	}
	return root.Head, r.canReach(root)
}

// Shown returns the position that the view is being brought to just now.
func (r *Replica) Shown() volume.Position {
	if a := r.looksAhead(); a != nil {
		return a.position
	}
	return r.head()
}

// mirrorExceeds says whether revalidating the view's records would take longer than replay.
func (r *Replica) mirrorExceeds(records int) bool {
	_ = r.Store.Scan(table.Key(table.Nodes), kv.End(table.Key(table.Nodes)), func(_, _ []byte) bool {
		records--
		return records >= 0
	})
	return records < 0
}

// looksAhead returns nil once replay has caught up, or the VA has gone.
func (r *Replica) looksAhead() *ahead {
	if a := r.ahead.Load(); a != nil && a.visit.Err() == nil && r.head().Seq < a.position.Seq {
		return a
	}
	return nil
}

func (a *ahead) replayed() (home.State, uint64) {
	head, _ := a.local.Head()
	seq := min(head.Seq, a.position.Seq)
	state, _ := a.local.At(seq) // not past the head
	return state, seq
}

func (a *ahead) Node(id volume.ID) (*volume.Node, error) {
	n, err := a.visit.Node(id)
	if local, seq := a.replayed(); err == nil && (n == nil || n.Seq <= seq || seq == a.position.Seq) {
		return local.Node(id)
	}
	return n, err
}

func (a *ahead) Child(l volume.Link) (volume.ID, error) {
	indexed, err := a.visit.Holder(l)
	if err != nil {
		return volume.ID{}, err
	}
	local, _ := a.replayed()
	replayed, err := local.Child(l)
	for _, id := range []volume.ID{indexed, replayed} {
		var n *volume.Node
		if err == nil && !id.IsZero() {
			n, err = a.Node(id)
		}
		if slices.Contains(n.Names(), l) {
			return id, nil
		}
	}
	return volume.ID{}, err
}

func (a *ahead) List(dir volume.ID, _ bool, visit func(*volume.Node) error) error {
	ids, err := a.visit.Holders(dir)
	local, _ := a.replayed()
	for after := ""; err == nil; {
		var names []home.Name
		if names, err = local.Names(dir, after, 1024); len(names) == 0 {
			break
		}
		for _, name := range names {
			ids, after = append(ids, name.ID), name.Name
		}
	}
	if err != nil {
		return err
	}
	return a.each(ids, visit, func(n *volume.Node) bool {
		return slices.ContainsFunc(n.Links, func(l volume.Link) bool { return l.Dir == dir })
	})
}

func (a *ahead) Conflicts(visit func(*volume.Node) error) error {
	ids, err := a.visit.Conflicts()
	if local, _ := a.replayed(); err == nil {
		err = local.Conflicts(func(n *volume.Node) error {
			ids = append(ids, n.ID)
			return nil
		})
	}
	if err != nil {
		return err
	}
	return a.each(ids, visit, (*volume.Node).InConflict)
}

// each visits, once, the live nodes among ids that match.
func (a *ahead) each(ids []volume.ID, visit func(*volume.Node) error, matches func(*volume.Node) bool) error {
	seen := make(map[volume.ID]bool, len(ids))
	for _, id := range ids {
		if seen[id] {
			continue
		}
		seen[id] = true
		n, err := a.Node(id)
		if n.Live() && matches(n) {
			err = visit(n)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
