package view

import (
	"slices"

	"github.com/caravanfs/caravanfs/internal/content"
	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/internal/volume"
	"github.com/caravanfs/caravanfs/venus/internal/mirror"
	"github.com/caravanfs/caravanfs/venus/internal/pending"
)

// A Moment is the state of the home that a request should ask about.
type Moment struct {
	Seq   uint64
	epoch uint64
}

// Now takes the lock, and returns the moment that the mirror stands at.
func (v *View) Now() Moment {
	v.Lock()
	defer v.Unlock()
	return Moment{v.mirror.Position().Seq, v.epoch}
}

// Install takes the lock, and adds records that were read at a moment. They
// change nothing that was shown: the log has brought whatever happened since.
func (v *View) Install(at Moment, nodes []*volume.Node, listed []volume.ID) error {
	v.Lock()
	defer v.Unlock()
	if at.epoch != v.epoch {
		return nil
	}
	u, seen := mirror.Update{Listed: listed}, make(map[volume.ID]bool, len(nodes))
	for _, n := range nodes {
		old, err := v.mirror.Node(n.ID)
		if err != nil {
			return err
		}
		if (old == nil || old.Seq == n.Seq && old.SHA1 != n.SHA1 && n.SHA1 != content.SHA1{}) && !seen[n.ID] {
			u.Nodes, seen[n.ID] = append(u.Nodes, n), true
		}
	}
	if len(u.Nodes)+len(listed) == 0 {
		return nil
	}
	return v.mirror.Write(u, new(kv.Batch))
}

// Advance takes the lock, and applies the log's next entries as one.
func (v *View) Advance(entries []volume.Entry) error {
	v.Lock()
	defer v.Unlock()
	entry, position := join(entries, v.mirror.Position())
	var (
		u        = mirror.Update{Nodes: entry.Nodes, Position: position}
		ordered  = make(map[volume.ID]bool, len(entry.Results))
		plan     pending.Plan
		expected = map[volume.ID]bool{}
		foreign  bool
		surprise bool
	)
	for _, r := range entry.Results {
		ordered[r.Op] = true
		e := v.queue.Find(r.Op)
		if e == nil {
			foreign = true
			continue
		}
		plan.Gone, surprise = append(plan.Gone, e), surprise || !e.Clean || r.Outcome != volume.Applied
		for _, id := range e.Touched {
			expected[id] = true
		}
	}
	for _, n := range entry.Nodes {
		surprise = surprise || v.overlay.Has(n.ID) && (foreign || !expected[n.ID]) || v.movesFolder(n, foreign)
		// A folder made in this entry has all its names in it too.
		if n.Kind == volume.Dir && ordered[n.Writer] {
			u.Listed = append(u.Listed, n.ID)
		}
	}
	if err := v.change(u, &plan, surprise); err != nil {
		return err
	}
	return v.DropCommitted()
}

// join returns one entry with the effect of several, and the position after them.
func join(entries []volume.Entry, p volume.Position) (all volume.Entry, _ volume.Position) {
	places := map[volume.ID]int{}
	for _, entry := range entries {
		all.Results, p = append(all.Results, entry.Results...), p.Next(entry.Results)
		for _, n := range entry.Nodes {
			if i, seen := places[n.ID]; seen {
				all.Nodes[i] = n
			} else {
				places[n.ID], all.Nodes = len(all.Nodes), append(all.Nodes, n)
			}
		}
	}
	return all, p
}

// movesFolder reports whether another host has moved a folder, which can turn
// a pending move elsewhere into a cycle.
func (v *View) movesFolder(n *volume.Node, foreign bool) bool {
	if !foreign || n.Kind != volume.Dir || v.queue.Len() == 0 {
		return false
	}
	old, _ := v.mirror.Node(n.ID)
	return old != nil && old.Parent() != n.Parent()
}

// DropCommitted removes the entries that the home ordered before the mirror's
// position without their showing in the log here, as happens across a jump.
func (v *View) DropCommitted() error {
	var plan pending.Plan
	for e := range v.queue.All() {
		if e.Committed != 0 && e.Committed <= v.mirror.Position().Seq {
			plan.Gone = append(plan.Gone, e)
		} else if !e.Held && !e.Damaged {
			break
		}
	}
	if len(plan.Gone) == 0 {
		return nil
	}
	return v.change(mirror.Update{}, &plan, true)
}

// Jump takes the lock, and moves the mirror to a position without the log in
// between. The offers go before all pending work.
func (v *View) Jump(u mirror.Update, offers []*pending.Entry) error {
	v.Lock()
	defer v.Unlock()
	v.epoch++
	offers = slices.DeleteFunc(offers, func(e *pending.Entry) bool { return v.queue.Find(e.Op.ID) != nil })
	return v.change(u, v.queue.Prepend(offers), true)
}

// change writes to the mirror and the queue at once, and tells the observer.
// Unless the result was foreseen, it predicts all pending work again.
func (v *View) change(u mirror.Update, plan *pending.Plan, surprise bool) error {
	before := map[volume.ID]*volume.Node{}
	ids := slices.Clone(u.Forget)
	for _, n := range u.Nodes {
		ids = append(ids, n.ID)
	}
	if surprise {
		ids = append(ids, v.overlay.IDs()...)
	}
	for _, id := range ids {
		before[id], _ = v.overlay.Node(id)
	}
	var b kv.Batch
	plan.Stage(&b)
	u.Cached = v.cache.Has
	if err := v.mirror.Write(u, &b); err != nil {
		return err
	}
	var err error
	if surprise {
		err = v.repredict(plan, before)
	} else {
		v.Unpin(v.commit(plan))
	}
	changes := make([]Change, 0, len(before))
	for id, old := range before {
		if n, _ := v.overlay.Node(id); n != old {
			changes = append(changes, Change{old, n})
		}
	}
	v.Observe(changes)
	v.Moved.Raise()
	return err
}

func (v *View) repredict(plan *pending.Plan, before map[volume.ID]*volume.Node) error {
	v.queue.Commit(plan)
	for _, e := range plan.New {
		v.pin(e, whole)
	}
	for _, e := range plan.Gone {
		v.Unpin(e.Blocks)
	}
	err := v.predict()
	for _, id := range v.overlay.IDs() {
		if _, known := before[id]; !known {
			before[id], _ = v.mirror.Node(id)
		}
	}
	return err
}
