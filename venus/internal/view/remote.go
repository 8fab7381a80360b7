package view

import (
	"cmp"
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/mirror"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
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
	v.Arrivals.RLock()
	defer v.Arrivals.RUnlock()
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
		plan     outbox.Plan
		expected = map[volume.ID]bool{}
		foreign  bool
		surprise bool
	)
	for _, r := range entry.Results {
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
		surprise = surprise || v.overlay.Has(n.ID) && (foreign || !expected[n.ID]) || foreign && v.bearsOnPending(n)
	}
	u.Listed = wholeFolders(entry.Nodes)
	var b kv.Batch
	v.recent.note(&b, entry.Results)
	v.reject(&b, &plan, entry.Results)
	v.noteFound(&b, entry.Nodes)
	v.keepDelivered(plan.Gone, entry.Results)
	if err := v.changeWith(&b, u, &plan, surprise); err != nil {
		return err
	}
	return v.DropCommitted()
}

// wholeFolders returns the folders among some records that have all their entries there too, as new ones have.
func wholeFolders(nodes []*volume.Node) (dirs []volume.ID) {
	entries := map[volume.ID]int64{}
	for _, n := range nodes {
		for _, l := range n.Names() {
			entries[l.Dir]++
		}
	}
	for _, n := range nodes {
		if n.Kind == volume.Dir && n.Entries > 0 && n.Entries == entries[n.ID] {
			dirs = append(dirs, n.ID)
		}
	}
	return dirs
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

// bearsOnPending reports whether another host's change to a node that no pending
// work has changed may still alter what that work does.
func (v *View) bearsOnPending(n *volume.Node) bool {
	if v.queue.Len() == 0 {
		return false
	} else if len(v.queue.About(n.ID)) > 0 || !n.MergedInto.IsZero() || !n.Original.IsZero() {
		return true
	}
	old, _ := v.mirror.Node(n.ID)
	if old == nil {
		return false
	} else if n.Kind == volume.Dir {
		// Moving it can turn a pending move elsewhere into a cycle.
		return old.Parent() != n.Parent()
	}
	// It may be the same as, or no longer the same as, what pending work has put beside it.
	return slices.ContainsFunc(n.Links, func(l volume.Link) bool { return len(v.overlay.Disputes.Over(l)) > 0 })
}

// DropCommitted removes the entries that the home ordered before the mirror's
// position without their showing in the log here, as happens across a jump.
func (v *View) DropCommitted() error {
	var plan outbox.Plan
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
	v.keepDelivered(plan.Gone, nil)
	return v.change(mirror.Update{}, &plan, true)
}

// keepDelivered notes the operations of entries that the home has ordered, unless it has refused them.
func (v *View) keepDelivered(entries []*outbox.Entry, results []volume.Result) {
	refused := map[volume.ID]bool{}
	for _, r := range results {
		if r.Outcome == volume.Refused {
			refused[r.Op] = true
		}
	}
	var ops []*volume.Op
	for _, e := range entries {
		if !refused[e.Op.ID] {
			ops = append(ops, e.Op)
		}
	}
	v.delivered.Add(ops)
}

// A Reckoning says how this host's work stands with a home whose log it has not read.
type Reckoning struct {
	// Ordered has the results of the operations that are in that log.
	Ordered []volume.Result
	// Offers give the home again what it has lost, and Lost names what this host cannot give.
	Offers []*outbox.Entry
	Lost   []Rejection
}

// Jump takes the lock, and moves the mirror to a position without the log in
// between. The offers go before all pending work.
func (v *View) Jump(u mirror.Update, again Reckoning) error {
	v.Arrivals.RLock()
	defer v.Arrivals.RUnlock()
	v.Lock()
	defer v.Unlock()
	v.epoch++
	if err := v.tail.Clear(); err != nil {
		return err
	}
	plan := v.queue.Prepend(again.Offers)
	for _, r := range again.Ordered {
		if e := v.queue.Find(r.Op); e != nil {
			plan.Gone = append(plan.Gone, e)
		}
	}
	var b kv.Batch
	v.recent.restart(&b, u.Position.Seq)
	v.reject(&b, plan, again.Ordered)
	v.noteLosses(&b, again)
	v.keepDelivered(plan.Gone, again.Ordered)
	if err := v.changeWith(&b, u, plan, true); err != nil {
		return err
	}
	return v.DropCommitted()
}

// Offer takes the lock, and puts offers before all pending work.
func (v *View) Offer(offers []*outbox.Entry) error {
	v.Arrivals.RLock()
	defer v.Arrivals.RUnlock()
	v.Lock()
	defer v.Unlock()
	return v.change(mirror.Update{}, v.queue.Prepend(offers), true)
}

// Adopt adds other hosts' operations to the pending work, together with records
// that they rest on. Of their content, the home may lack what is pinned now.
func (v *View) Adopt(u mirror.Update, entries []*outbox.Entry) error {
	if err := v.change(u, v.queue.Adopt(entries), true); err != nil {
		return err
	}
	return v.queue.Seal(entries)
}

// Abandon removes entries that will never reach the home.
func (v *View) Abandon(entries []*outbox.Entry) error {
	return v.change(mirror.Update{}, &outbox.Plan{Gone: entries}, true)
}

// change writes to the mirror and the queue at once, and tells the observer.
// Unless the result was foreseen, it predicts all pending work again.
func (v *View) change(u mirror.Update, plan *outbox.Plan, surprise bool) error {
	return v.changeWith(new(kv.Batch), u, plan, surprise)
}

// changeWith is change with more to write.
func (v *View) changeWith(b *kv.Batch, u mirror.Update, plan *outbox.Plan, surprise bool) error {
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
	plan.Stage(b)
	u.Cached, u.Arrived = v.cache.Has, v.arrivals(u, before)
	if err := v.mirror.Write(u, b); err != nil {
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
	if surprise {
		err = cmp.Or(err, v.notePredicted(changes, u.Arrived))
	}
	v.Observe(changes)
	v.Moved.Raise()
	return err
}

func (v *View) repredict(plan *outbox.Plan, before map[volume.ID]*volume.Node) error {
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
