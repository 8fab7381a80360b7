package outbox

import (
	"cmp"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// open reports whether an entry may be rewritten: nobody else has seen it, and
// it does just what it says.
func (e *Entry) open() bool { return !e.Sealed && e.Clean && e.Op.Kind != volume.OpGroup }

// mostPassed is how many changes of a node's names an update may be folded across. Each is rewritten.
const mostPassed = 8

// merge folds the update e into its node's last creation or update, among the
// given entries. It returns what is left to append, or nil.
func (q *Queue) merge(p *Plan, e *Entry, earlier []*Entry) *Entry {
	update := e.Op
	passable := func(other *Entry) bool {
		return other.open() && other.Op.Node == update.Node && other.Op.Kind != volume.OpCreate && other.Op.Kind != volume.OpUpdate
	}
	i := len(earlier) - 1
	for i >= 0 && passable(earlier[i]) && len(earlier)-i <= mostPassed {
		i--
	}
	// A folder's time depends on the order of its updates and its entries.
	if i < 0 || passable(earlier[i]) || !canMerge(earlier[i], e) || q.inDir[update.Node] > 0 {
		return e
	}
	target, passed := earlier[i], earlier[i+1:]
	merged := q.rewritten(target, func(op *volume.Op) {
		if op.Kind == volume.OpUpdate && len(passed) == 0 {
			op.To = update.To
		}
		fold(op, update)
	})
	merged.Held, merged.Unsaved = target.Held, target.Unsaved && !e.Held
	if target.Op.Kind == volume.OpUpdate && update.WritesContent() && len(passed) == 0 {
		// New content keeps its place behind whatever was done before it.
		p.Gone = append(p.Gone, target)
		return merged
	}
	p.replace(target, merged)
	for j, later := range passed {
		p.replace(later, q.rewritten(later, func(op *volume.Op) {
			op.SetSubject(afterUpdate(op.Subject(), update))
			if j == len(passed)-1 {
				// Programs notice a change time that moves when the work is uploaded.
				op.Changed = update.Time
			}
		}))
	}
	return nil
}

func canMerge(target, e *Entry) bool {
	const xattrs = volume.SetXattrs | volume.RemoveXattrs
	a, b := target.Op.Set, e.Op.Set
	switch {
	case !target.open(), target.Op.Node != e.Op.Node, e.Held && !target.Held, (a|b)&volume.Settle != 0:
		return false
	case target.Started && !target.Damaged && e.Op.WritesContent():
		// A file that is rewritten faster than it uploads would otherwise never arrive.
		return false
	}
	return a&xattrs == 0 || b&xattrs == 0 || (a|b)&volume.RemoveXattrs == 0
}

// retire cancels the work on a node that e deletes, by removing it or by
// renaming over it. It returns what is left to append, or nil.
func (q *Queue) retire(p *Plan, e *Entry, n *volume.Node) *Entry {
	list := q.byNode[n.ID]
	if q.unborn(n.ID, list) {
		p.erased = n.ID
		return q.erase(p, e, list)
	}
	first := len(list)
	for first > 0 && list[first-1].open() {
		first--
	}
	aside := movedAside(e, n, list[first:])
	// cancelled is the first update that goes. What follows must know the node as it was before that.
	var cancelled *Entry
	forget := func(op *volume.Op) {
		if cancelled != nil {
			resight(op, n.ID, func(s volume.Sighting) volume.Sighting { return beforeUpdate(s, cancelled.Op) })
		}
	}
	for _, earlier := range list[first:] {
		switch {
		case earlier.Op.Kind == volume.OpUpdate:
			p.Gone, cancelled = append(p.Gone, earlier), cmp.Or(cancelled, earlier)
		case earlier != aside && cancelled != nil:
			p.replace(earlier, q.rewritten(earlier, forget))
		}
	}
	if aside != nil {
		p.replace(aside, q.rewritten(e, func(op *volume.Op) {
			forget(op)
			op.From, op.Seen, op.Stamp = aside.Op.From, op.Seen.With(aside.Op.Seen), aside.Op.Mark()
		}))
		return nil
	} else if cancelled == nil {
		return e
	}
	shorter := q.rewritten(e, forget)
	shorter.since = cancelled.since
	return shorter
}

// movedAside returns the entry that gave n the name that e removes, if that can be
// a removal itself. Editors move a file aside, write a new one, and delete the old.
func movedAside(e *Entry, n *volume.Node, open []*Entry) *Entry {
	for _, earlier := range slices.Backward(open) {
		op := earlier.Op
		if op.Kind == volume.OpUpdate {
			continue
		}
		if e.Op.Kind == volume.OpRemove && n.Kind != volume.Dir &&
			op.Kind == volume.OpRename && op.Node == n.ID && op.Other.Node.IsZero() && op.To == e.Op.From {
			return earlier
		}
		break
	}
	return nil
}

// unborn reports whether the home need never hear of a node.
func (q *Queue) unborn(id volume.ID, list []*Entry) bool {
	return len(list) > 0 && list[0].Op.Kind == volume.OpCreate && q.inDir[id] == 0 &&
		!slices.ContainsFunc(list, func(e *Entry) bool {
			return !e.open() || e.Op.Node != id || e.Op.Kind == volume.OpExchange
		})
}

// erase cancels all entries of an unborn node. What its renames replaced must still go.
func (q *Queue) erase(p *Plan, e *Entry, list []*Entry) *Entry {
	var left *Entry
	if e.Op.Kind == volume.OpRename {
		left = q.rewritten(e, func(op *volume.Op) { op.Other = volume.Sighting{} })
		left.since = slices.MinFunc(list, func(a, b *Entry) int { return cmp.Compare(a.since, b.since) }).since
	}
	for i, earlier := range list {
		was := earlier.Op
		if was.Other.Node.IsZero() {
			p.Gone = append(p.Gone, earlier)
			continue
		}
		stayed := !slices.ContainsFunc(list[i+1:], func(e *Entry) bool { return e.Op.Kind != volume.OpUpdate })
		if victims := q.byNode[was.Other.Node]; left != nil && stayed && earlier.Deletes && was.To == left.Op.To && victims[len(victims)-1] == earlier {
			// One save follows another: the last replaces the original in one step.
			left.Op.Other = was.Other
			p.Gone = append(p.Gone, earlier)
			continue
		}
		p.replace(earlier, q.rewritten(earlier, func(op *volume.Op) {
			*op = volume.Op{Stamp: op.Stamp, Kind: volume.OpRemove, User: op.User, Host: op.Host, After: op.After, Time: op.Time, From: op.To}
			op.SetSubject(was.Other)
		}))
	}
	return left
}
