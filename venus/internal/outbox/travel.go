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

// ForVA offers, in order, the entries that the VA lacks, each with its blocks. It seals and returns those that are taken.
func (o *Outbox) ForVA(behindLog bool, choose func(*Entry, []content.Piece) Choice) (taken []*Entry, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for e := range o.uncarried.all() {
		if !e.mayTravel(behindLog) {
			continue
		} else if o.awaitsBuild(e) {
			break
		}
		choice := choose(e, e.blocks)
		if choice == Stop {
			break
		}
		e.attempt.started = e.attempt.started || choice != Skip
		if choice == Take {
			taken = append(taken, e)
		}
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

// ForPeer seals and returns up to most of the entries that a peer has not been given, in order.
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
		if len(entries) == most || e.mayTravel(behindLog) && o.awaitsBuild(e) {
			break
		}
		if e.mayTravel(behindLog) && !c.given[e.op.ID] {
			entries, c.given[e.op.ID], c.after = append(entries, e), true, e.number
		} else if e.sealed {
			c.after = e.number
		}
	}
	o.furthest = max(o.furthest, c.after)
	return entries, o.sealAll(entries)
}
