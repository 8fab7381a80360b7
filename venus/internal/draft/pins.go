package draft

import (
	"maps"
	"slices"
	"sync"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
)

// Pins keep one draft's blocks in the cache, until the draft or the home has no more need of that.
type Pins struct {
	cache *cache.Cache

	mu    sync.Mutex
	pins  map[content.Ref]int
	order []content.Ref
	// fresh counts the last of order that have not been offered to the uploader.
	fresh int
}

// A Room is where new blocks may go.
type Room int

const (
	// Spare leaves the room that is held on a full disk alone.
	Spare Room = iota
	// Held may use that room, and is for bytes that have been admitted.
	Held
	// Passing is for chunks that go to the home as they are made. They may be far larger than the
	// writes that were admitted, so on a full disk they stay in memory. Their recipes are Held.
	Passing
)

func (k *Pins) keep(ref content.Ref, block []byte, room Room) (err error) {
	switch {
	case room == Spare:
		err = k.cache.KeepIfRoom(ref, block)
	case room == Held || ref.IsRecipe():
		err = k.cache.Keep(ref, block)
	default:
		k.cache.KeepBriefly(ref, block)
	}
	if err == nil {
		k.Adopt(ref)
	}
	return err
}

// Adopt takes over a pin that the caller has made.
func (k *Pins) Adopt(ref content.Ref) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.pins == nil {
		k.pins = map[content.Ref]int{}
	}
	k.pins[ref]++
	if k.pins[ref] == 1 && !ref.IsRecipe() {
		k.order, k.fresh = append(k.order, ref), k.fresh+1
	}
}

// release passes over a block that the home has taken.
func (k *Pins) release(ref content.Ref) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.pins[ref] == 0 {
		return
	}
	k.pins[ref]--
	if k.pins[ref] == 0 {
		delete(k.pins, ref)
	}
	k.cache.Release(ref)
}

// Oldest returns pinned chunks of about the given size in all.
func (k *Pins) Oldest(size int64) (chunks []content.Ref) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for len(k.order) > 0 && k.pins[k.order[0]] == 0 {
		k.order = k.order[1:]
	}
	for i := 0; i < len(k.order) && size > 0; i++ {
		if ref := k.order[i]; k.pins[ref] > 0 {
			chunks, size = append(chunks, ref), size-ref.Size
		}
	}
	return chunks
}

// Unoffered returns the chunks that have been pinned since the last call.
func (k *Pins) Unoffered() []content.Ref {
	k.mu.Lock()
	defer k.mu.Unlock()
	chunks := k.order[max(0, len(k.order)-k.fresh):]
	k.fresh = 0
	return chunks
}

// Forget unpins chunks that the home has taken.
func (k *Pins) Forget(chunks []content.Ref) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, ref := range chunks {
		for range k.pins[ref] {
			k.cache.Release(ref)
		}
		delete(k.pins, ref)
	}
}

// adoptCached pins a block if the cache has it, and reports whether it does.
func (k *Pins) adoptCached(p content.Piece) bool {
	if !k.cache.Has(p.Ref) {
		return false
	}
	k.cache.Pin(p.Ref)
	k.Adopt(p.Ref)
	return true
}

func (k *Pins) releaseAll() {
	k.mu.Lock()
	all := slices.Collect(maps.Keys(k.pins))
	k.mu.Unlock()
	k.Forget(all)
}
