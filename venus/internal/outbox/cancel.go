package outbox

import (
	"cmp"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// open reports whether an entry may be rewritten: nobody else has seen it, it does just
// what it says, and no later entry has had to make way for what it did.
func (o *Outbox) open(e *Entry) bool {
	metLater := func(id volume.ID) bool {
		list := o.meeting[id]
		return len(list) > 0 && list[len(list)-1].number > e.number
	}
	return !e.sealed && !o.isClosed(e) && e.forecast.Clean && e.op.Kind != volume.OpGroup &&
		!slices.ContainsFunc(named(e.op), metLater)
}

// mostPassed is how many changes of a node's names an update may be folded across. Each is rewritten.
const mostPassed = 8

// merge folds the update e into its node's last creation or update, among the
// given entries. It returns what is left to append, or nil.
func (o *Outbox) merge(p *plan, e *Entry, earlier []*Entry) *Entry {
	update := e.op
	passable := func(other *Entry) bool {
		return o.open(other) && other.op.Node == update.Node && other.op.Kind != volume.OpCreate && other.op.Kind != volume.OpUpdate
	}
	i := len(earlier) - 1
	for i >= 0 && passable(earlier[i]) && len(earlier)-i <= mostPassed {
		i--
	}
	// A folder's time depends on the order of its updates and its entries.
	if i < 0 || passable(earlier[i]) || !o.canMerge(earlier[i], e) || o.inDir[update.Node] > 0 {
		return e
	}
	target, passed := earlier[i], earlier[i+1:]
	merged := o.rewritten(target, func(op *volume.Op) {
		if op.Kind == volume.OpUpdate && len(passed) == 0 {
			op.To = update.To
		}
		fold(op, update)
		op.In = cmp.Or(op.In, update.In)
		if len(passed) > 0 && op.Kind == volume.OpUpdate && op.Seen != nil {
			// The update now comes before the names that it knew were given.
			op.Seen.Names = target.op.Seen.Names
		}
	})
	merged.state = min(target.state, queued)
	if target.state == unsaved && e.isHeld() {
		merged.state = held
	}
	if target.op.Kind == volume.OpUpdate && update.WritesContent() && len(passed) == 0 {
		// New content keeps its place behind whatever was done before it.
		p.gone = append(p.gone, target)
		return merged
	}
	p.replace(target, merged)
	for j, later := range passed {
		p.replace(later, o.rewritten(later, func(op *volume.Op) {
			op.SetSubject(afterUpdate(op.Subject(), update))
			if j == len(passed)-1 {
				// Programs notice a change time that moves when the work is uploaded.
				op.Changed = update.Time
			}
		}))
	}
	return nil
}

func (o *Outbox) canMerge(target, e *Entry) bool {
	const xattrs = volume.SetXattrs | volume.RemoveXattrs
	a, b := target.op.Set, e.op.Set
	switch {
	case !o.open(target), target.op.Node != e.op.Node, e.isHeld() && !target.isHeld(), (a|b)&volume.Settle != 0:
		return false
	case target.attempt.started && target.state != damaged && e.op.WritesContent():
		// A file that is rewritten faster than it uploads would otherwise never arrive.
		return false
	}
	return a&xattrs == 0 || b&xattrs == 0 || (a|b)&volume.RemoveXattrs == 0
}

// retire cancels the work on a node that e deletes, by removing it or by
// renaming over it. It returns what is left to append, or nil.
func (o *Outbox) retire(p *plan, e *Entry, n *volume.Node) *Entry {
	list := o.byNode[n.ID]
	if o.unborn(n.ID, list) {
		p.erased = n.ID
		return o.erase(p, e, list)
	}
	first := len(list)
	for first > 0 && o.open(list[first-1]) {
		first--
	}
	aside := movedAside(e, n, list[first:])
	// cancelled is the first update that goes. What follows must know the node as it was before that.
	var cancelled *Entry
	forget := func(op *volume.Op) {
		if cancelled != nil {
			resight(op, n.ID, func(s volume.Sighting) volume.Sighting { return beforeUpdate(s, cancelled.op) })
		}
	}
	for _, earlier := range list[first:] {
		switch {
		case earlier.op.Kind == volume.OpUpdate:
			p.gone, cancelled = append(p.gone, earlier), cmp.Or(cancelled, earlier)
		case earlier != aside && cancelled != nil:
			p.replace(earlier, o.rewritten(earlier, forget))
		}
	}
	if aside != nil {
		p.replace(aside, o.rewritten(e, func(op *volume.Op) {
			forget(op)
			op.From, op.To = aside.op.From, aside.op.To
			op.Seen, op.Stamp = op.Seen.With(aside.op.Seen), aside.op.Mark()
		}))
		return nil
	} else if cancelled == nil {
		return e
	}
	shorter := o.rewritten(e, forget)
	shorter.since = cancelled.since
	return shorter
}

// movedAside returns the entry that gave n the name that e removes, if that can be
// a removal itself. Editors move a file aside, write a new one, and delete the old.
func movedAside(e *Entry, n *volume.Node, open []*Entry) *Entry {
	for _, earlier := range slices.Backward(open) {
		op := earlier.op
		if op.Kind == volume.OpUpdate {
			continue
		}
		if e.op.Kind == volume.OpRemove && n.Kind != volume.Dir &&
			op.Kind == volume.OpRename && op.Node == n.ID && op.Other.Node.IsZero() && op.To == e.op.From {
			return earlier
		}
		break
	}
	return nil
}

// unborn reports whether the home need never hear of a node.
func (o *Outbox) unborn(id volume.ID, list []*Entry) bool {
	return len(list) > 0 && list[0].op.Kind == volume.OpCreate && o.inDir[id] == 0 &&
		!slices.ContainsFunc(list, func(e *Entry) bool {
			return !o.open(e) || e.op.Node != id || e.op.Kind == volume.OpExchange
		})
}

// erase cancels all entries of an unborn node. What its renames replaced must still go.
func (o *Outbox) erase(p *plan, e *Entry, list []*Entry) *Entry {
	var left *Entry
	if e.op.Kind == volume.OpRename {
		left = o.rewritten(e, func(op *volume.Op) { op.Other = volume.Sighting{} })
		left.since = slices.MinFunc(list, func(a, b *Entry) int { return cmp.Compare(a.since, b.since) }).since
	}
	for i, earlier := range list {
		was := earlier.op
		if was.Other.Node.IsZero() {
			p.gone = append(p.gone, earlier)
			continue
		}
		stayed := !slices.ContainsFunc(list[i+1:], func(e *Entry) bool { return e.op.Kind != volume.OpUpdate })
		if victims := o.byNode[was.Other.Node]; left != nil && stayed && earlier.forecast.Deletes && was.To == left.op.To && victims[len(victims)-1] == earlier {
			// One save follows another: the last replaces the original in one step.
			left.op.Other = was.Other
			p.gone = append(p.gone, earlier)
			continue
		}
		p.replace(earlier, o.rewritten(earlier, func(op *volume.Op) {
			*op = volume.Op{Stamp: op.Stamp, Kind: volume.OpRemove, User: op.User, Host: op.Host, After: op.After, Time: op.Time, From: op.To, In: op.In}
			op.SetSubject(was.Other)
		}))
	}
	return left
}
