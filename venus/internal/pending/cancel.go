package pending

import (
	"cmp"
	"slices"

	"github.com/caravanfs/caravanfs/internal/volume"
)

// open reports whether an entry may be rewritten: nobody else has seen it, and
// it does just what it says.
func (e *Entry) open() bool { return !e.Sealed && e.Clean && e.Op.Kind != volume.OpGroup }

// merge folds the update e into its node's last creation or update, among the
// given entries. It returns what is left to append, or nil.
func (q *Queue) merge(p *Plan, e *Entry, earlier []*Entry) *Entry {
	i := len(earlier) - 1
	for i >= 0 && earlier[i].open() && earlier[i].Op.Node == e.Op.Node && earlier[i].Op.Kind != volume.OpCreate && earlier[i].Op.Kind != volume.OpUpdate {
		i--
	}
	// A folder's time depends on the order of its updates and its entries.
	if i < 0 || !canMerge(earlier[i], e) || q.inDir[e.Op.Node] > 0 {
		return e
	}
	target, update := earlier[i], e.Op
	merged := q.rewritten(target, func(op *volume.Op) {
		op.New.Absorb(update)
		if op.Changed = update.Time; op.Kind == volume.OpUpdate {
			op.Set, op.Time, op.Changed = op.Set|update.Set, update.Time, volume.Time{}
			if update.Set&volume.RemoveXattrs != 0 {
				op.New.Xattrs = update.New.Xattrs
			}
		}
	})
	merged.Held, merged.Unsaved = target.Held, target.Unsaved && !e.Held
	if target.Op.Kind == volume.OpUpdate && update.WritesContent() && i == len(earlier)-1 {
		// New content keeps its place behind whatever was done before it.
		p.Gone = append(p.Gone, target)
		return merged
	}
	p.replace(target, merged)
	if last := earlier[len(earlier)-1]; last != target {
		// Programs notice a change time that moves when the work is uploaded.
		p.replace(last, q.rewritten(last, func(op *volume.Op) { op.Changed = update.Time }))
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
	base, last := e.Op.Base, len(list)-1
	var kept *Entry
	for ; last >= 0 && list[last].open(); last-- {
		if earlier := list[last]; earlier.Op.Kind == volume.OpUpdate {
			p.Gone, base = append(p.Gone, earlier), earlier.Op.Base
		} else if kept == nil {
			kept = earlier
		}
	}
	if e.Op.Kind == volume.OpRemove && n.Kind != volume.Dir && kept != nil &&
		kept.Op.Kind == volume.OpRename && kept.Op.Node == n.ID && kept.Op.Other.IsZero() && kept.Op.To == e.Op.From {
		// Editors move a file aside, write a new one, and delete the old.
		p.replace(kept, q.rewritten(e, func(op *volume.Op) { op.From, op.Base = kept.Op.From, base }))
		return nil
	}
	if len(p.Gone) == 0 {
		return e
	}
	shorter := q.rewritten(e, func(op *volume.Op) { op.Base = base })
	shorter.since = p.Gone[len(p.Gone)-1].since
	return shorter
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
		left = q.rewritten(e, func(op *volume.Op) { op.Other, op.Base = volume.ID{}, volume.Version{} })
		left.since = slices.MinFunc(list, func(a, b *Entry) int { return cmp.Compare(a.since, b.since) }).since
	}
	for i, earlier := range list {
		was := earlier.Op
		if was.Other.IsZero() {
			p.Gone = append(p.Gone, earlier)
			continue
		}
		stayed := !slices.ContainsFunc(list[i+1:], func(e *Entry) bool { return e.Op.Kind != volume.OpUpdate })
		if victims := q.byNode[was.Other]; left != nil && stayed && earlier.Deletes && was.To == left.Op.To && victims[len(victims)-1] == earlier {
			// One save follows another: the last replaces the original in one step.
			left.Op.Other, left.Op.Base = was.Other, was.Base
			p.Gone = append(p.Gone, earlier)
			continue
		}
		p.replace(earlier, q.rewritten(earlier, func(op *volume.Op) {
			*op = volume.Op{Kind: volume.OpRemove, Host: op.Host, Time: op.Time, Node: op.Other, From: op.To, Base: op.Base}
		}))
	}
	return left
}
