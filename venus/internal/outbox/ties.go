package outbox

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"

	"github.com/tidwall/btree"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// Any first part of what programs did, in their order, is a state that they really made. Cancelling and folding spoil
// that. If data is written, then a marker, and then the data again, the data's one update comes after the marker.

// A tie is a range of numbers in which work has been cancelled or moved. The
// states before and after it are real, and those in between are not, so its entries leave together.
type tie struct {
	first, last uint64
	// due says that it has been the tie's turn to leave, and stretched counts how often it has grown since.
	due       bool
	stretched int
}

// A program that never pauses could stretch a tie for ever. So after closedAfter times nothing more is
// cancelled in it, and after overdueAfter it stops waiting for saves that are not built, except those of sets.
const (
	closedAfter  = 2
	overdueAfter = 16
)

// ties has those that do not overlap, by their last number.
type ties struct{ btree.Map[uint64, *tie] }

// from returns the first tie that ends at a number or later, or nil.
func (ts *ties) from(number uint64) (first *tie) {
	ts.Ascend(number, func(_ uint64, t *tie) bool {
		first = t
		return false
	})
	return first
}

// around returns the tie that has a number. If there is none, the number is one by itself.
func (ts *ties) around(number uint64) *tie {
	if t := ts.from(number); t != nil && t.first <= number {
		return t
	}
	return &tie{first: number, last: number}
}

func (t *tie) key() []byte { return binary.BigEndian.AppendUint64(table.Key(table.Ties), t.first) }

// join makes one tie of a range and all that overlap it, and adds the change to b.
func (ts *ties) join(first, last uint64, b *kv.Batch) {
	joined, grows := &tie{first: first, last: last}, false
	for t := ts.from(first); t != nil && t.first <= last; t = ts.from(first) {
		joined.first, joined.last = min(joined.first, t.first), max(joined.last, t.last)
		joined.due, joined.stretched = joined.due || t.due, max(joined.stretched, t.stretched)
		grows = grows || t.due && t.last < last
		ts.Delete(t.last)
		if t.first != joined.first {
			b.Delete(t.key())
		}
	}
	if grows {
		joined.stretched++
	}
	ts.Set(joined.last, joined)
	b.Put(joined.key(), binary.BigEndian.AppendUint64(nil, joined.last))
}

func (ts *ties) read(store kv.Store) error {
	return store.Scan(table.Key(table.Ties), kv.End(table.Key(table.Ties)), func(key, value []byte) bool {
		if len(key) == 1+8 && len(value) == 8 {
			ts.join(binary.BigEndian.Uint64(key[1:]), binary.BigEndian.Uint64(value), new(kv.Batch))
		}
		return true
	})
}

// tiedUpTo returns the last number that must leave together with an entry, which is its own if it is tied to nothing.
// Whoever passes work on must not end a batch between the two.
func (o *Outbox) tiedUpTo(e *Entry) uint64 { return o.ties.around(e.number).last }

// tie is for a change to a node's work that spans some numbers.
// It matters only if another node's work is among them, or is tied to them.
func (o *Outbox) tie(node volume.ID, first, last uint64, b *kv.Batch) {
	next := o.ties.from(first)
	others := next != nil && next.first <= last
	o.entries.Ascend(first, func(number uint64, e *Entry) bool {
		others = others || number <= last && e.op.Node != node && e.stay == Goes
		return number < last && !others
	})
	for _, places := range []*btree.Map[uint64, *Place]{&o.awaited, &o.passed} {
		places.Scan(func(reach uint64, p *Place) bool {
			others = others || reach <= last && p.number() >= first && p.node != node
			return reach < last && !others
		})
	}
	if others {
		o.ties.join(first, last, b)
	}
}

// tiePlan ties the work that a plan of this host's takes out of its order.
func (o *Outbox) tiePlan(p *plan, b *kv.Batch) {
	for _, e := range p.published {
		// A lock file must not be seen without the renaming that has made it part of its set, nor half of a look.
		if e.stay != Goes && e.number < o.last {
			o.ties.join(e.number, o.last, b)
		}
	}
	if p.node.IsZero() {
		return
	}
	first, last := cmp.Or(p.reach, math.MaxUint64), o.last
	if p.place != nil {
		first, last = p.place.reach(), p.place.number()
	}
	for _, e := range p.gone {
		first = min(first, e.number)
	}
	for _, e := range p.added {
		last = max(last, e.number)
	}
	if first < last {
		o.tie(p.node, first, last, b)
	}
}

// tieArrivals ties the entries of some other hosts' work as they were tied there.
func (o *Outbox) tieArrivals(entries []*Entry, work []Work, b *kv.Batch) {
	ties, firsts, lasts := map[volume.ID]volume.ID{}, map[volume.ID]uint64{}, map[volume.ID]uint64{}
	for _, w := range work {
		ties[w.Op.ID] = cmp.Or(ties[w.Op.ID], w.Tie)
	}
	for _, e := range entries {
		if t := ties[e.op.ID]; !t.IsZero() {
			firsts[t], lasts[t] = cmp.Or(firsts[t], e.number), e.number
		}
	}
	for t, first := range firsts {
		o.ties.join(first, lasts[t], b)
	}
}

// firstHalf returns the number of a pending entry that has freed the name which op takes, or zero.
// An editor that moves a file aside and writes a new one must not leave other hosts with neither.
func (o *Outbox) firstHalf(op *volume.Op) uint64 {
	list := o.vacating[op.To]
	if len(list) == 0 || op.Kind == volume.OpUpdate {
		return 0
	}
	e := list[len(list)-1]
	// A temporary name is used again and again, and no other host misses its file.
	temporary := o.byNode[e.op.Steps()[0].Node][0].op.Kind == volume.OpCreate
	if e.sealed || e.op.From != op.To || temporary || o.isClosed(e) {
		return 0
	}
	return e.number
}

// isClosed reports whether an entry must stay as it is, so that its tie can leave.
// One that cannot go anyway may always be cancelled.
func (o *Outbox) isClosed(e *Entry) bool {
	canGo := e.awaitsCommit() && e.attempt.why == nil && e.attempt.refusal == nil
	return canGo && o.ties.around(e.number).stretched >= closedAfter
}

// stopAwaiting frees a tie that is overdue from the places that reach into it. An ordinary file's place forgets its
// saves in the tie, so that it stretches that no further. A set's cannot, so the set leaves the line instead.
func (o *Outbox) stopAwaiting(t *tie) {
	if t.stretched < overdueAfter {
		return
	}
	for _, p := range o.awaited.Values() {
		if p.reach() > t.last || p.number() <= t.last {
			continue
		}
		o.filePlace(p, -1)
		if p.set.IsZero() {
			inTie, _ := slices.BinarySearch(p.saves, t.last+1)
			p.saves = p.saves[inTie:]
		} else {
			p.overdue = true
		}
		o.filePlace(p, +1)
		o.moved.Raise()
	}
}

// untie forgets the ties in front of the line that have no work left.
func (o *Outbox) untie() {
	end := o.last + 1
	if e := o.line.from(0); e != nil {
		end = e.number
	}
	for _, places := range []*btree.Map[uint64, *Place]{&o.awaited, &o.passed} {
		if reach, _, some := places.Min(); some {
			end = min(end, reach)
		}
	}
	var b kv.Batch
	for t := o.ties.from(0); t != nil && t.last < end; t = o.ties.from(t.last + 1) {
		if e := o.entries.from(t.first); e == nil || e.number > t.last {
			o.ties.Delete(t.last)
			b.Delete(t.key())
		}
	}
	// It only saves space.
	_ = o.write(&b)
}
