package outbox

import (
	"iter"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// Blocks leave in slices, on two tracks that share the link. The main track takes the oldest content, so that
// bulk is never starved. While that lags, the express track takes what is small, and the most recent of it first.

// A Block is one to send to the home.
type Block struct {
	content.Piece
	// Entry is nil for a block that goes ahead of its operation.
	Entry *Entry
	// Older is content that the home probably has and that the block may resemble.
	Older content.Ref
	// place is the block's among the entry's, and slice the number of the slice that has it.
	place int
	slice uint64
}

// Stream lets pinned chunks of a file that is still being written go whenever
// nothing else waits. Nothing depends on their arrival.
func (o *Outbox) Stream(chunks []content.Ref) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.streamed = append(o.streamed, chunks...)
	o.moved.Raise()
}

// inOrder lists the entries and the debts that are in a state. The loop may change them.
func (o *Outbox) inOrder(s state) iter.Seq[*Entry] { return merged(&o.byState[s], &o.owed.byState[s]) }

func merged(a, b *ordered) iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		for e := earlier(b.from(0), a.from(0)); e != nil && yield(e); {
			e = earlier(b.from(e.number+1), a.from(e.number+1))
		}
	}
}

// senders lists the entries and debts that have blocks to send, the urgent ones first.
func (o *Outbox) senders() iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		for e := range merged(&o.urgent, &o.owed.urgent) {
			if e.state == sending && !yield(e) {
				return
			}
		}
		for e := range o.inOrder(sending) {
			if !e.urgent && !yield(e) {
				return
			}
		}
	}
}

func (o *Outbox) firstSender() *Entry {
	for e := range o.senders() {
		return e
	}
	return nil
}

// isBulk reports whether what is left of an entry takes more than a second.
func (o *Outbox) isBulk(e *Entry) bool {
	return e != nil && o.terms != nil && o.terms.PerSecond > 0 && e.left() > o.terms.PerSecond
}

// mayPass reports whether an entry's content may go out of turn. There is no
// point if the entry must wait anyway, and its blocks may rest on those of the file's earlier work.
func (o *Outbox) mayPass(e *Entry) bool {
	if e.state != sending || e.attempt.slice != 0 || e.behind != nil {
		return false
	}
	return !slices.ContainsFunc(o.byNode[e.op.Node], func(other *Entry) bool {
		return other.number < e.number && other.hasUnsent()
	})
}

// passing lists the first senders that may pass, and have at most so many bytes left.
func (o *Outbox) passing(most int64) (entries []*Entry) {
	const mostLooks = 256
	looks := 0
	for e := range o.senders() {
		if e.left() <= most && o.mayPass(e) {
			entries = append(entries, e)
		}
		if looks++; looks == mostLooks {
			break
		}
	}
	return entries
}

// express lists the entries that are for the express track now.
func (o *Outbox) express() []*Entry {
	if o.terms == nil || !o.terms.Lagging {
		return nil
	}
	first := o.firstSender()
	behindBulk := o.isBulk(first) || len(o.streamed) > 0
	if !behindBulk && o.unsentBytes+o.owed.bytes <= backlogSeconds*o.terms.PerSecond {
		return nil
	}
	recent := slices.DeleteFunc(o.recent(), func(e *Entry) bool { return !o.mayPass(e) })
	if len(recent) > 0 || !behindBulk {
		return recent
	}
	return o.passing(o.terms.small())
}

// HasBlocks reports whether any wait for the main track.
func (o *Outbox) HasBlocks() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	for e := range o.senders() {
		if e.attempt.slice == 0 {
			return true
		}
	}
	return len(o.streamed) > 0
}

// HasExpress reports whether any blocks wait for the express track.
func (o *Outbox) HasExpress() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.express()) > 0
}

// A slice gathers up to most blocks, of about size bytes in all.
type slice struct {
	blocks     []Block
	number     uint64
	size, most int
}

func (o *Outbox) newSlice(size, most int) *slice {
	o.slices++
	return &slice{number: o.slices, size: size, most: most}
}

func (s *slice) full() bool { return s.size <= 0 || len(s.blocks) == s.most }

// fill adds the blocks of some entries, unless another slice has them.
func (o *Outbox) fill(s *slice, entries iter.Seq[*Entry]) {
	for e := range entries {
		if e.attempt.slice != 0 {
			continue
		}
		older := o.olderThan(e)
		for i, p := range e.blocks[e.attempt.stored:] {
			if s.full() {
				return
			}
			e.attempt.started, e.attempt.slice = true, s.number
			s.blocks, s.size = append(s.blocks, Block{p, e, older, e.attempt.stored + i, s.number}), s.size-p.BlockSize()
			if e.attempt.refusal != nil {
				// One block is enough to ask whether there is room by now.
				break
			}
		}
		// Small work that came with the last of some bulk could not pass that.
		if o.isBulk(e) {
			return
		}
	}
}

// NextBlocks returns for the main track up to most blocks, of about size bytes
// in all, and reports whether they fill that. They must be passed to Stored.
func (o *Outbox) NextBlocks(size, most int) (blocks []Block, full bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	s := o.newSlice(size, most)
	// Bulk takes turns with whatever is much smaller, so that a photo does not wait for a film.
	first := o.firstSender()
	o.bulksTurn = !o.bulksTurn || !o.isBulk(first) || first.urgent || !o.terms.Lagging
	if !o.bulksTurn {
		o.fill(s, slices.Values(o.passing(first.left()/4)))
	}
	if len(s.blocks) == 0 {
		o.fill(s, o.senders())
	}
	if len(s.blocks) > 0 {
		return s.blocks, s.full()
	}
	for ; len(o.streamed) > 0 && s.size > 0; o.streamed = o.streamed[1:] {
		if ref := o.streamed[0]; o.cache.Pinned(ref) {
			s.blocks, s.size = append(s.blocks, Block{Piece: content.Piece{Ref: ref}}), s.size-ref.BlockSize()
		}
	}
	return s.blocks, s.full()
}

// NextExpress is NextBlocks for the express track.
func (o *Outbox) NextExpress(size, most int) (blocks []Block, full bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	entries := o.express()
	if len(entries) == 0 {
		return nil, false
	}
	s := o.newSlice(min(size, int(o.terms.small())), most)
	o.fill(s, slices.Values(entries))
	return s.blocks, s.full()
}

// olderThan returns the version that e edits, or that its new file is renamed over.
func (o *Outbox) olderThan(e *Entry) content.Ref {
	if e.attempt.route == sendAll {
		return content.Ref{}
	} else if e.debt != nil {
		return e.debt.older
	}
	if e.op.Kind == volume.OpCreate {
		for _, later := range o.byNode[e.op.Node] {
			if later.op.Kind == volume.OpRename && later.op.Node == e.op.Node {
				return later.op.Other.Base.Content
			}
		}
	}
	return e.op.Base.Content
}

// senderOf returns the entry or the debt that still waits for a block, or nil.
func (o *Outbox) senderOf(b Block) *Entry {
	e := b.Entry
	if e != nil && e.owedAs != nil && e.attempt.route == follow {
		e = e.owedAs
	}
	if e == nil || !o.has(e) || e.state != sending || e.attempt.slice != b.slice {
		return nil
	}
	return e
}

// Wants reports whether a block of a slice is still to be sent.
func (o *Outbox) Wants(b Block) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return b.Entry == nil || o.senderOf(b) != nil
}

// Handed notes, for Queue alone, that a block has been given to the link, and so have those before it.
func (o *Outbox) Handed(b Block) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if e := o.senderOf(b); e != nil {
		e.attempt.handed = max(e.attempt.handed, b.place+1)
	}
}

// Stored notes that the home has the first count blocks of a slice. The rest are to be sent again.
func (o *Outbox) Stored(blocks []Block, count int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	hasRoom := false
	for _, b := range blocks[:count] {
		e := o.senderOf(b)
		if e == nil {
			continue
		}
		e.attempt.stored++
		e.attempt.storedBytes += int64(b.BlockSize())
		if e.attempt.refusal != nil {
			hasRoom = true
			o.update(e, func() { e.attempt.refusal = nil })
		}
		if e.attempt.stored == len(e.blocks) {
			o.update(e, func() { e.state, e.attempt.slice = ready, 0 })
		}
		if e.state == ready && e.debt != nil {
			o.Settling.Raise()
		}
	}
	for _, b := range blocks {
		if e := o.senderOf(b); e != nil {
			e.attempt.slice = 0
		}
	}
	if hasRoom {
		for e := range o.inOrder(refused) {
			o.setState(e, sending)
		}
	}
	o.moved.Raise()
}

// Unstored returns the blocks of a block's entry that the home is yet to get.
func (o *Outbox) Unstored(b Block) []content.Piece {
	o.mu.Lock()
	defer o.mu.Unlock()
	if e := o.senderOf(b); e != nil {
		return slices.Clone(e.blocks[e.attempt.stored:])
	}
	return nil
}
