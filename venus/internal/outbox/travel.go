package outbox

import (
	"cmp"
	"maps"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// mayTravel reports whether another host should get an entry. The log will carry
// what is committed, unless this host is held behind it.
func (e *Entry) mayTravel(behindLog bool) bool {
	return e.awaitsCommit() || e.state == committed && behindLog
}

// A Choice is what a VA does with an entry.
type Choice uint8

const (
	// Skip passes over the entry, and Stop leaves it and all later ones.
	Skip Choice = iota
	Stop
	// Start says that its content is being recorded, and Take that all of it is.
	Start
	Take
)

// mustWait reports whether an entry, and with it all later ones, must stay here until some save is built.
func (o *Outbox) mustWait(e *Entry) bool { return o.awaitsBuild(e) || o.awaitedBySet(e) != nil }

// isEnough reports whether a batch has most entries, and may end before the next.
func (o *Outbox) isEnough(batch []*Entry, most int, next *Entry) bool {
	return len(batch) >= most && o.tiedUpTo(batch[len(batch)-1]) < next.number
}

// wholeBefore drops from the end of a batch the entries that are tied to one that stays behind.
func (o *Outbox) wholeBefore(batch []*Entry, stays *Entry) []*Entry {
	for len(batch) > 0 && o.tiedUpTo(batch[len(batch)-1]) >= stays.number {
		batch = batch[:len(batch)-1]
	}
	return batch
}

// Ties names, for each operation of a batch that must leave together with others of it, the first of them.
func (o *Outbox) Ties(batch []*Entry) map[volume.ID]volume.ID {
	o.mu.Lock()
	defer o.mu.Unlock()
	firsts := map[volume.ID]volume.ID{}
	for i := 1; i < len(batch); i++ {
		if before := batch[i-1]; o.tiedUpTo(before) >= batch[i].number {
			first := cmp.Or(firsts[before.op.ID], before.op.ID)
			firsts[before.op.ID], firsts[batch[i].op.ID] = first, first
		}
	}
	return firsts
}

// ForVA offers, in order, about most of the entries that the VA lacks, each with its blocks. It seals and returns
// those that are taken, as far as they make a whole state. After the first Start, nothing more is taken.
func (o *Outbox) ForVA(
	most int, behindLog bool, choose func(*Entry, []content.Piece) Choice,
) (taken []*Entry, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	var stays *Entry
	for e := range o.uncarried.all() {
		if !e.mayTravel(behindLog) {
			continue
		}
		choice := Stop
		if !o.mustWait(e) && !o.isEnough(taken, most, e) {
			choice = choose(e, e.blocks)
		}
		if choice == Stop || choice == Start {
			stays = cmp.Or(stays, e)
		}
		if choice == Stop {
			break
		}
		e.attempt.started = e.attempt.started || choice != Skip
		if choice == Take && stays == nil {
			taken = append(taken, e)
		}
	}
	if stays != nil {
		taken = o.wholeBefore(taken, stays)
	}
	return taken, o.sealAll(taken)
}

// Carry notes that the VA has some entries, and adds that to b for the caller to write.
func (o *Outbox) Carry(entries []*Entry, b *kv.Batch) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, e := range entries {
		o.update(e, func() {
			e.carried = true
			b.Put(carriedKey(e.op.ID), nil)
		})
	}
}

// ForgetCarried is for a VA that has started over.
func (o *Outbox) ForgetCarried() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	for e := range o.entries.all() {
		o.update(e, func() { e.carried = false })
	}
	marks, err := readMarks(o.store, table.Carried)
	var b kv.Batch
	for op := range marks {
		b.Delete(carriedKey(op))
	}
	return cmp.Or(err, o.write(&b))
}

// Seal returns the entries of those operations that are here, sealed, since another host has them too.
func (o *Outbox) Seal(ops []volume.ID) (entries []*Entry, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, op := range ops {
		if e := o.byOp[op]; e != nil {
			entries = append(entries, e)
		}
	}
	return entries, o.sealAll(entries)
}

// A Cursor is how much one peer has been given. The zero Cursor is at the start.
type Cursor struct {
	given map[volume.ID]bool
	// after is a number up to which there was nothing more to give, as of so many rewinds.
	after, rewinds uint64
	behindLog      bool
}

// noteTraveller sends the cursors back if they may have passed an entry's place.
func (o *Outbox) noteTraveller(e *Entry) {
	if e.number <= o.furthest {
		o.rewinds++
	}
}

// ForPeer seals and returns about most of the entries that a peer has not been given, in order. They make a whole state.
func (o *Outbox) ForPeer(c *Cursor, most int, behindLog bool) (entries []*Entry, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if c.given == nil {
		c.given = map[volume.ID]bool{}
	}
	rewound := c.rewinds != o.rewinds || c.behindLog != behindLog
	if rewound {
		c.after, c.rewinds, c.behindLog = 0, o.rewinds, behindLog
	}
	if rewound || len(c.given) > 2*len(o.byOp) {
		maps.DeleteFunc(c.given, func(op volume.ID, _ bool) bool { return o.byOp[op] == nil })
	}
	for e := range o.entries.after(c.after) {
		if !e.mayTravel(behindLog) || c.given[e.op.ID] {
			continue
		} else if o.isEnough(entries, most, e) || o.mustWait(e) {
			entries = o.wholeBefore(entries, e)
			break
		}
		entries = append(entries, e)
	}
	for _, e := range entries {
		c.given[e.op.ID], c.after = true, e.number
	}
	// Sealed entries that need not go are not looked at again either.
	for e := range o.entries.after(c.after) {
		if e.mayTravel(behindLog) && !c.given[e.op.ID] {
			break
		} else if e.sealed {
			c.after = e.number
		}
	}
	o.furthest = max(o.furthest, c.after)
	return entries, o.sealAll(entries)
}
