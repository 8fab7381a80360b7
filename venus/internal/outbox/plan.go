package outbox

import (
	"cmp"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A Plan is a change to the queue that has not happened yet. Write it with
// Stage, and once that batch is stored, make it so with Commit.
type Plan struct {
	// Gone lists the entries that leave the queue, and New those that join it.
	Gone, New []*Entry
	// Adopted says that New are other hosts'.
	Adopted bool
	// published lists held entries that must go before a new one.
	published []*Entry
	// erased is a node that the home will now never hear of.
	erased volume.ID
	// after says where each of New goes: behind an entry of Gone, or else at the end.
	after map[*Entry]*Entry
}

func newPlan() *Plan { return &Plan{after: map[*Entry]*Entry{}} }

func (q *Queue) append(p *Plan, e *Entry) {
	q.last++
	e.number = q.last
	if e.since == 0 {
		e.since = e.number
	}
	p.New = append(p.New, e)
	for _, op := range e.Op.Steps() {
		for _, id := range named(op) {
			for _, earlier := range q.byNode[id] {
				if earlier.Held && !slices.Contains(p.Gone, earlier) {
					p.published = append(p.published, earlier)
				}
			}
		}
	}
}

// replace puts e in the place of old.
func (p *Plan) replace(old, e *Entry) {
	e.number, e.since = old.number, old.since
	p.Gone, p.New, p.after[e] = append(p.Gone, old), append(p.New, e), old
}

// rewritten returns an entry for a changed copy of op.
func (q *Queue) rewritten(e *Entry, change func(*volume.Op)) *Entry {
	op := *e.Op
	change(&op)
	op.ID, op.Stamp = q.origin.Next(), cmp.Or(op.Stamp, e.Op.ID)
	return &Entry{Op: &op, Path: e.Path, Clean: true, Deletes: e.Deletes, since: e.since}
}

// Add plans to add e, which deletes the given node unless that is nil.
func (q *Queue) Add(e *Entry, deletes *volume.Node) *Plan {
	p := newPlan()
	touched := e.Touched
	e.Deletes = deletes != nil
	switch {
	case !e.Clean:
		// Later operations may name the conflict copy, so it cannot wait behind them.
		e.Held, e.Unsaved = false, false
	case e.Op.Kind == volume.OpUpdate:
		e = q.merge(p, e, q.byNode[e.Op.Node])
	case deletes != nil:
		e = q.retire(p, e, deletes)
	}
	if e != nil {
		q.append(p, e)
	}
	p.inherit(touched)
	return p
}

// inherit makes the new entries answer for all that the plan's work touched.
func (p *Plan) inherit(touched []volume.ID) {
	touched = slices.Clone(touched)
	for _, gone := range p.Gone {
		for _, id := range gone.Touched {
			if !slices.Contains(touched, id) {
				touched = append(touched, id)
			}
		}
	}
	touched = slices.DeleteFunc(touched, func(id volume.ID) bool { return id == p.erased })
	for _, e := range p.New {
		e.Touched = touched
	}
}

// Publish plans to let a node's held entry go, or is nil if it has none.
// A creation takes dirTime as its own, so that arriving late it leaves its
// folder's time as it is.
func (q *Queue) Publish(node volume.ID, dirTime func(dir volume.ID) volume.Time) *Plan {
	list := q.byNode[node]
	if len(list) == 0 || !list[len(list)-1].Held {
		return nil
	}
	p, held := newPlan(), list[len(list)-1]
	if op := held.Op; op.Kind == volume.OpCreate && dirTime(op.To.Dir) != op.Time {
		p.replace(held, q.rewritten(held, func(op *volume.Op) {
			op.New.Born = cmp.Or(op.New.Born, op.Time)
			op.Time, op.Changed = dirTime(op.To.Dir), cmp.Or(op.Changed, op.Time)
		}))
	} else if op.Kind == volume.OpUpdate {
		free := &Entry{Op: op, Path: held.Path, Clean: true}
		if merged := q.merge(p, free, list[:len(list)-1]); merged != free {
			if p.Gone = append(p.Gone, held); merged != nil {
				q.append(p, merged)
			}
		}
	}
	if len(p.Gone) == 0 {
		p.published = []*Entry{held}
	}
	p.inherit(nil)
	return p
}

// Offer returns an entry that gives a home a version of a node again: as an edit
// of base, or if that is nil as a creation. It has the id of the operation that
// first wrote the version, so a home that has applied that ignores it.
func Offer(records volume.Records, n *volume.Node, base *volume.Version, by volume.Author) *Entry {
	op := &volume.Op{
		ID: n.Writer, Kind: volume.OpCreate, User: by.User, Host: by.Host, Time: volume.TimeOf(time.Now()),
		Node: n.ID, To: n.Links[0], New: n.Values(),
	}
	if base != nil {
		op.Kind, op.Set, op.Base = volume.OpUpdate, volume.SetContent|volume.SetMtime, *base
	}
	return Replay(records, op)
}

// Replay returns an entry for an operation that some home has had already.
func Replay(records volume.Records, op *volume.Op) *Entry {
	e := &Entry{Op: op, Path: op.Steps()[0].To.Name, Sealed: true}
	if n, _ := records.Node(op.Steps()[0].Node); n != nil {
		e.Path, _, _ = volume.Path(records, n)
	}
	return e
}

// Adopt plans to add, as they are, entries that other hosts have too. Seal must follow.
func (q *Queue) Adopt(entries []*Entry) *Plan {
	p := newPlan()
	p.Adopted = true
	for _, e := range entries {
		q.append(p, e)
	}
	return p
}

// Prepend plans to put offers, in their order, before all other entries, unless they are among them.
func (q *Queue) Prepend(entries []*Entry) *Plan {
	entries = slices.DeleteFunc(entries, func(e *Entry) bool { return q.Find(e.Op.ID) != nil })
	p, number := newPlan(), uint64(firstNumber)
	if q.Len() > 0 {
		number = min(number, q.ring.next.number)
	}
	for _, e := range slices.Backward(entries) {
		number--
		e.number, e.since = number, number
		p.New, p.after[e] = append(p.New, e), &q.ring
	}
	return p
}

// Retry adds to a plan an operation that stands for the work of a refused entry.
func (q *Queue) Retry(p *Plan, refused *Entry, op *volume.Op) {
	if p.after == nil {
		p.after = map[*Entry]*Entry{}
	}
	op.ID = q.origin.Next()
	q.append(p, &Entry{Op: op, Path: refused.Path, since: refused.since})
}

// Stage adds the plan's writes to b.
func (p *Plan) Stage(b *kv.Batch) {
	for _, e := range p.Gone {
		if !e.Unsaved {
			b.Delete(e.key())
		}
		if e.Unsure {
			b.Delete(unsureKey(e.Op.ID))
		}
	}
	for _, e := range p.New {
		if !e.Unsaved {
			b.Put(e.key(), volume.EncodeOps(e.Op))
		}
		if e.Unsure {
			b.Put(unsureKey(e.Op.ID), nil)
		}
	}
	for _, e := range p.published {
		if e.Unsaved {
			b.Put(e.key(), volume.EncodeOps(e.Op))
		}
	}
}

// Commit carries out a plan whose writes are stored.
func (q *Queue) Commit(p *Plan) {
	for _, e := range p.New {
		after := p.after[e]
		if after == nil {
			after = q.ring.prev
		}
		q.insert(e, after)
	}
	for _, e := range p.Gone {
		q.unlink(e)
	}
	for _, e := range p.published {
		e.Held, e.Unsaved = false, false
	}
}

// Release plans to let held entries go as they are.
func Release(entries []*Entry) *Plan { return &Plan{published: entries} }
