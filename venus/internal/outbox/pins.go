package outbox

import (
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// An extent says how much of an entry's content to pin.
type extent int

const (
	// pinUnsent is what is pinned already: whatever else a copy shares, the home has.
	pinUnsent extent = iota
	// pinChanged is all that differs from the base, for when pins cannot tell.
	pinChanged
	pinWhole
)

// pin keeps an entry's content in the cache, in place of any that it had.
func (o *Outbox) pin(e *Entry, much extent) {
	var blocks []content.Piece
	for _, op := range e.op.Steps() {
		base := op.Base.Content
		if much == pinWhole || op.Kind == volume.OpCreate {
			base = content.Ref{}
		}
		for _, p := range content.Changed(op.New.Content, base, o.cache.Get) {
			if o.pinBlock(p.Ref, p.Ref == op.New.Content, much) {
				blocks = append(blocks, p)
			}
		}
	}
	o.cache.ReleaseAll(e.blocks)
	e.setBlocks(blocks)
}

func (o *Outbox) pinBlock(ref content.Ref, top bool, much extent) (pinned bool) {
	if much == pinUnsent && !top {
		return o.cache.PinAgain(ref)
	}
	o.cache.Pin(ref)
	if top || o.cache.Has(ref) {
		return true
	}
	// The rest of a large file may never have been here.
	o.cache.Release(ref)
	return false
}

func (e *Entry) setBlocks(blocks []content.Piece) {
	e.blocks, e.size = blocks, 0
	for _, p := range blocks {
		e.size += int64(p.BlockSize())
	}
}

func (o *Outbox) hasAll(e *Entry) bool {
	return !slices.ContainsFunc(e.Files(), func(file content.Ref) bool { return !o.cache.HasAll(file) })
}

// Offload makes room in the cache for a file that is saved but still open. It passes up
// to most of the save's chunks to send, under no lock, and unpins them if that succeeds.
func (o *Outbox) Offload(node volume.ID, most int, send func([]content.Ref) error) (freed bool) {
	var (
		chunks []content.Ref
		sent   = map[content.Ref]bool{}
	)
	o.mu.Lock()
	e := o.heldEntry(node)
	for i := 0; e != nil && i < len(e.blocks) && len(chunks) < most; i++ {
		if p := e.blocks[i]; !p.IsRecipe() {
			chunks, sent[p.Ref] = append(chunks, p.Ref), true
		}
	}
	o.mu.Unlock()
	if len(chunks) == 0 || send(chunks) != nil {
		return false
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if e.isHeld() {
		o.update(e, func() {
			e.setBlocks(slices.DeleteFunc(e.blocks, func(p content.Piece) bool {
				if sent[p.Ref] {
					o.cache.Release(p.Ref)
				}
				return sent[p.Ref]
			}))
		})
	}
	return true
}
