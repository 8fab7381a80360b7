package view

import (
	"errors"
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

// ErrGap says that entries do not follow the position that the mirror stands at.
var ErrGap = errors.New("the log does not go on from this cache's position")

// Advance takes the lock, and applies consecutive entries of the log as one.
// It passes over those that have come by another way.
func (v *View) Advance(steps []volume.Step) error {
	v.Lock()
	defer v.Unlock()
	if len(steps) == 0 || v.passed(steps[len(steps)-1].Position()) {
		return nil
	}
	for len(steps) > 0 && steps[0].After.Seq < v.mirror.Position().Seq {
		steps = steps[1:]
	}
	if len(steps) == 0 || steps[0].After != v.mirror.Position() {
		return ErrGap
	}
	v.tail.Add(steps)
	entry, position := join(steps), steps[len(steps)-1].Position()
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

// passed reports whether the mirror is known to have come through a position. A
// number does not show that: a neighbour may have entries that a restored home has lost.
func (v *View) passed(at volume.Position) bool {
	if now := v.mirror.Position(); at.Seq >= now.Seq {
		return at == now
	}
	next, found := v.tail.Next(at.Seq)
	return found && next.After == at
}

// join returns one entry with the effect of several.
func join(steps []volume.Step) (all volume.Entry) {
	places := map[volume.ID]int{}
	for _, step := range steps {
		all.Results = append(all.Results, step.Results...)
		for _, n := range step.Nodes {
			if i, seen := places[n.ID]; seen {
				all.Nodes[i] = n
			} else {
				places[n.ID], all.Nodes = len(all.Nodes), append(all.Nodes, n)
			}
		}
	}
	return all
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
		} else if !e.Held && !e.Damaged && !e.Jammed {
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
	if err := v.tail.Clear(); err != nil {
		return err
	} else if err := v.change(u, v.queue.Prepend(offers), true); err != nil {
		return err
	}
	return v.DropCommitted()
}

// Offer takes the lock, and puts offers before all pending work.
func (v *View) Offer(offers []*pending.Entry) error {
	v.Lock()
	defer v.Unlock()
	return v.change(mirror.Update{}, v.queue.Prepend(offers), true)
}

// Adopt adds other hosts' operations to the pending work, together with records
// that they rest on. Of their content, the home may lack what is pinned now.
func (v *View) Adopt(u mirror.Update, entries []*pending.Entry) error {
	if err := v.change(u, v.queue.Adopt(entries), true); err != nil {
		return err
	}
	return v.queue.Seal(entries)
}

// Abandon removes entries that will never reach the home.
func (v *View) Abandon(entries []*pending.Entry) error {
	return v.change(mirror.Update{}, &pending.Plan{Gone: entries}, true)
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
		switch {
		case e.Carried:
			v.pin(e, unsent)
		case plan.Adopted:
			v.pin(e, changed)
		default:
			v.pin(e, whole)
		}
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
