package outbox

import (
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// Entries are committed in the order of the line. One whose content is slow, or refused, makes way for later work in
// one of two ways. If it can, it is committed without its content, which is then owed. If not, it starts a jam.

// front lists the leading entries that can be committed now, in groups that must not be cut. Those among them that
// are not ready are to go without their content. On its way it takes out of the line the entries that must wait.
func (o *Outbox) front() iter.Seq[[]*Entry] {
	return func(yield func([]*Entry) bool) {
		t := &turn{Outbox: o, waiter: sync.OnceValue(o.lastWaiter), backlog: sync.OnceValue(o.passableBacklog)}
		for head := o.line.from(0); head != nil; {
			tied := o.ties.around(head.number)
			group := o.line.between(head.number, tied.last, volume.MaxOpsPerMessage)
			next := group[len(group)-1].number + 1
			group, ok := t.sortOut(group, tied)
			if !ok || len(group) > 0 && !yield(group) {
				return
			}
			head = o.line.from(next)
		}
	}
}

// A turn is one pass over the front of the line.
type turn struct {
	*Outbox
	waiter, backlog func() uint64
	// owing says that an entry so far goes without its content.
	owing bool
}

// sortOut returns the entries of a tie that are not jammed, and reports whether they can go.
func (t *turn) sortOut(group []*Entry, tied *tie) (free []*Entry, ok bool) {
	for again := true; again; {
		again = false
		for _, e := range group {
			if e.state == seeking && e.attempt.why == nil && !t.adopted(e) {
				// This host's work keeps its order while there is hope.
				return nil, false
			}
			// An entry that joins the jam may take earlier ones of its tie with it.
			again = e.behind == nil && t.joinJam(e, t.startsJam(e)) && len(group) > 1 || again
			tied.due = tied.due || e.behind == e && t.terms != nil
		}
	}
	free = slices.DeleteFunc(group, func(e *Entry) bool { return e.behind != nil })
	for _, e := range free {
		tied.due = tied.due || t.terms != nil
		switch {
		case t.awaitsBuild(e):
			t.stopAwaiting(tied)
			return nil, false
		case e.op.Strict && t.owing:
			return nil, false
		case e.state == ready:
			t.owing = t.owing || e.attempt.route == follow
		case t.isSlow(e) && (t.waiter() >= tied.first || t.supersededBy(e) != nil) && t.canFollow(e):
			t.owing = true
		default:
			return nil, false
		}
	}
	return free, true
}

// startsJam reports whether an entry must wait for a reason of its own, while others pass.
func (t *turn) startsJam(e *Entry) bool {
	if e.op.Strict && t.owed.anyBefore(e.number) {
		// A claim is given up only once the home has all that was done under it.
		return true
	}
	return e.lacksContent() || t.isSlow(e) && !t.canFollow(e) || t.awaitedBySet(e) != nil || t.damagedInSet(e) != nil
}

// isSlow reports whether later work should not wait for an entry's content.
func (t *turn) isSlow(e *Entry) bool {
	switch {
	case !e.hasUnsent():
		return false
	case e.attempt.refusal != nil:
		return true
	case t.terms == nil || !t.terms.Lagging:
		return false
	}
	return max(e.left(), t.unsentInSet[e.set()]) > t.terms.PerSecond || e.number < t.backlog()
}

// lastWaiter returns the number of the last entry that needs only its commit and is worth making way for, or zero.
func (o *Outbox) lastWaiter() (number uint64) {
	const mostLooks = 256
	looks := 0
	o.byState[ready].Reverse(func(_ uint64, e *Entry) bool {
		if e.behind == nil && !e.op.Strict && !o.onlyServesBulk(e) {
			number = e.number
		}
		looks++
		return number == 0 && looks < mostLooks
	})
	return number
}

// onlyServesBulk reports whether no host gains by getting an entry before other pending
// work: it renames a file that is on its way or sets its attributes, or it is about that work's folder.
func (o *Outbox) onlyServesBulk(e *Entry) bool {
	switch {
	case e.op.Kind == volume.OpRemove || o.supersededBy(e) != nil:
		return false
	case o.inDir[e.op.Node] > 0:
		return true
	}
	return !e.op.WritesContent() && slices.ContainsFunc(o.byNode[e.op.Node], (*Entry).hasUnsent)
}

// A burst is the latest work that came with no pause. Work that a person has just done stands out as a small one.
type burst struct {
	first  uint64
	lastAt time.Time
}

func (b *burst) note(number uint64) {
	const pause = time.Second
	if time.Since(b.lastAt) > pause {
		b.first = number
	}
	b.lastAt = time.Now()
}

// backlogSeconds is how long many small files may keep recent work waiting.
const backlogSeconds = 3

// recent returns the entries of the latest burst, if it is small.
func (o *Outbox) recent() []*Entry {
	const most = 64
	entries := o.entries.between(o.burst.first, o.last, most+1)
	var size int64
	for _, e := range entries {
		size += e.size
	}
	if len(entries) > most || size > o.terms.small() {
		return nil
	}
	return entries
}

// passableBacklog returns a number before which even small entries make way, since
// together they are slow, and recent or urgent work is ready behind them. It may be zero.
func (o *Outbox) passableBacklog() (number uint64) {
	if o.unsentBytes <= backlogSeconds*o.terms.PerSecond {
		return 0
	}
	if slices.ContainsFunc(o.recent(), func(e *Entry) bool { return e.state == ready }) {
		number = o.burst.first
	}
	if _, e, some := o.urgent.Max(); some && e.state == ready {
		number = max(number, e.number)
	}
	return number
}
