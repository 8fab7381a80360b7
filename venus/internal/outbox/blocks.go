package outbox

import (
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// Terms say what the present connection allows.
type Terms struct {
	// Keepers says that the home lets hosts keep content, and NamesFirst that the volume's policy asks them to.
	Keepers, NamesFirst bool
}

// Place decides where the content of each queued entry goes. Nothing goes to the home before that.
func (o *Outbox) Place(t Terms) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for e := range o.byState[queued].all() {
		o.update(e, func() { o.place(e, t) })
	}
}

func (o *Outbox) place(e *Entry, t Terms) {
	if !t.Keepers || len(e.blocks) == 0 || !t.NamesFirst && !o.adopted(e) {
		e.setStored(0)
		return
	}
	if t.NamesFirst && o.hasAll(e) {
		// Only pinning makes sure that it all stays.
		o.pin(e, pinWhole)
	}
	switch whole := o.hasAll(e); {
	case !whole && e.attempt.search != found:
		e.state = seeking
	case whole && t.NamesFirst:
		e.attempt.route = keepHere
		e.setStored(len(e.blocks))
	default:
		e.setStored(0)
	}
}

func (e *Entry) setStored(blocks int) {
	e.attempt.stored, e.attempt.handed, e.state = blocks, 0, sending
	if blocks >= len(e.blocks) {
		e.state = ready
	}
}

// Disconnected assumes nothing of the next connection: its home may have been restored.
func (o *Outbox) Disconnected() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for s := queued; s < stateCount; s++ {
		o.requeue(s)
	}
}

// RetryDamaged gives the damaged entries another chance, as after a repair of the cache.
func (o *Outbox) RetryDamaged() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.requeue(damaged)
	o.moved.Raise()
}

func (o *Outbox) requeue(s state) {
	for e := range o.byState[s].all() {
		o.update(e, func() { e.state, e.attempt = queued, attempt{} })
	}
}

// Stream lets pinned chunks of a file that is still being written go whenever
// nothing else waits. Nothing depends on their arrival.
func (o *Outbox) Stream(chunks []content.Ref) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.streamed = append(o.streamed, chunks...)
	o.moved.Raise()
}

// A Block is one to send to the home.
type Block struct {
	content.Piece
	// Entry is nil for a block that goes ahead of its operation.
	Entry *Entry
	// Older is content that the home probably has and that the block may resemble.
	Older content.Ref
	// place is the block's among the entry's.
	place int
}

// HasBlocks reports whether any wait to be sent.
func (o *Outbox) HasBlocks() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.byState[sending].Len()+len(o.streamed) > 0
}

// NextBlocks returns up to most blocks, of about size bytes in all, and reports whether they fill that.
// They are returned again until they are Stored.
func (o *Outbox) NextBlocks(size, most int) (blocks []Block, full bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for e := range o.senders() {
		older := o.olderThan(e)
		for i, p := range e.blocks[e.attempt.stored:] {
			if size <= 0 || len(blocks) == most {
				return blocks, true
			}
			e.attempt.started = true
			blocks, size = append(blocks, Block{p, e, older, e.attempt.stored + i}), size-p.BlockSize()
		}
	}
	if len(blocks) > 0 {
		return blocks, false
	}
	for ; len(o.streamed) > 0 && size > 0; o.streamed = o.streamed[1:] {
		if ref := o.streamed[0]; o.cache.Pinned(ref) {
			blocks, size = append(blocks, Block{Piece: content.Piece{Ref: ref}}), size-ref.BlockSize()
		}
	}
	return blocks, size <= 0
}

// olderThan returns the version that e edits, or that its new file is renamed over.
func (o *Outbox) olderThan(e *Entry) content.Ref {
	if e.attempt.route == sendAll {
		return content.Ref{}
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

// Stored notes that the home has the blocks that NextBlocks returned last.
func (o *Outbox) Stored(blocks []Block) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, b := range blocks {
		if e := b.Entry; e != nil && e.state == sending {
			e.attempt.stored++
			if e.attempt.stored == len(e.blocks) {
				o.setState(e, ready)
			}
		}
	}
	o.moved.Raise()
}

// Unstored returns the blocks of an entry that the home is yet to get.
func (o *Outbox) Unstored(e *Entry) []content.Piece {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.Clone(e.blocks[e.attempt.stored:])
}
