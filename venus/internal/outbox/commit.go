package outbox

import (
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// The operations of one commit weigh up to batchBytes, or up to mostBytes if they are tied.
const (
	batchBytes = 2 << 20
	mostBytes  = 3 << 20
)

// A Batch is the entries of one commit.
type Batch struct {
	Entries []*Entry
	Ops     []*volume.Op
	// Kept has the places of the operations whose content stays here, and Copies that content.
	Kept   []uint32
	Copies []Copy
}

// A Copy is a file that stays on this host, with content that it may resemble.
type Copy struct{ File, Older content.Ref }

// HasReady reports whether Ready has anything to give.
func (o *Outbox) HasReady() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	for range o.front() {
		return true
	}
	return false
}

// Ready seals and returns up to most of the leading entries whose content the home has, or that stays here
// for now, and more if they are tied.
// Sealed work can no longer be cancelled, so it first lets approve turn the batch down.
func (o *Outbox) Ready(most int, approve func(Batch) error) (b Batch, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.untie()
	size := 0
	for group := range o.front() {
		weight := 0
		for i, e := range group {
			if weight += e.op.Weight(); weight > mostBytes && i > 0 {
				// No message would hold the whole tie.
				group, most = group[:i], i
				break
			}
		}
		if len(b.Entries) > 0 && (len(b.Entries)+len(group) > most || size+weight > batchBytes) {
			break
		}
		size += weight
		for _, e := range group {
			o.addTo(&b, e)
		}
	}
	if err := approve(b); err != nil {
		return Batch{}, err
	}
	if err := o.incur(b.Entries); err != nil {
		return Batch{}, err
	}
	o.supersede(b.Entries)
	return b, o.sealAll(b.Entries)
}

func (o *Outbox) addTo(b *Batch, e *Entry) {
	if e.state != ready || e.attempt.route == keepHere || e.attempt.route == follow {
		b.Kept = append(b.Kept, uint32(len(b.Entries)))
		for _, file := range e.Files() {
			b.Copies = append(b.Copies, Copy{file, o.olderThan(e)})
		}
	}
	b.Entries, b.Ops = append(b.Entries, e), append(b.Ops, e.op)
}

// Sent notes that the home has ordered a batch by a sequence number. The blocks stay pinned
// until the log brings the result, unless the view is held behind the log.
func (o *Outbox) Sent(b Batch, seq uint64, behindLog bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, e := range b.Entries {
		o.update(e, func() {
			e.state, e.attempt.committed = committed, seq
			if behindLog {
				o.cache.ReleaseAll(e.blocks)
				e.blocks, e.size, e.attempt.stored = nil, 0, 0
			}
		})
	}
	o.moved.Raise()
	o.noteSettling()
}

// Blocks returns those that some entries have pinned.
func (o *Outbox) Blocks(entries ...*Entry) (blocks []content.Piece) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, e := range entries {
		blocks = append(blocks, e.blocks...)
	}
	return blocks
}

// SentAll reports whether the home has been sent all that the cache has of an entry's files.
func (o *Outbox) SentAll(e *Entry) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return e.attempt.route == sendAll && o.has(e)
}

// Refused is for an entry whose content the home lacked at its commit. All that the cache has of the files is
// sent again. If that is not enough, the rest is sought elsewhere. Failing that the entry is damaged, which it reports.
func (o *Outbox) Refused(e *Entry, t Terms) (isDamaged bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	defer o.moved.Raise()
	o.update(e, func() {
		switch {
		case e.attempt.route == keepHere && t.NamesFirst, e.attempt.route == follow:
		case e.attempt.route != sendAll:
			o.pin(e, pinWhole)
			e.attempt.route = sendAll
			e.setStored(0)
		case t.Keepers && e.attempt.search != found && !o.hasAll(e):
			e.state = seeking
		default:
			e.condemn()
		}
	})
	return e.state == damaged
}

// condemn lets the rest go without an entry. The home has not applied it, so
// overwriting or deleting the file may cancel it.
func (e *Entry) condemn() { e.state, e.sealed = damaged, false }
