package delta

import (
	"bytes"
	"slices"
	"sync"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// An insertion or a cut moves all later bytes of a file, so none of its later chunks stays the same. But each
// new chunk then has within it the end of one old chunk and the start of the next. Those tell which they are.

const (
	// LeastFound is the size of the smallest chunk that is worth a search. Small files often begin alike.
	LeastFound = 32 << 10
	// A generation has the ends of 8 GiB of chunks, in about 6 MB.
	generation = 64 << 10
	filterBits = 22
)

// A Finder remembers the two ends of the chunks that it has lately been shown, and finds them within others.
// What it finds are hints. The zero Finder is ready, and safe for concurrent use.
type Finder struct {
	mu           sync.RWMutex
	young, older map[uint64]content.Ref
	// filter has a bit set for each end, which spares nearly all places in a chunk a look at the maps.
	filter *[1 << filterBits / 64]uint64
}

// Note shows it a block.
func (f *Finder) Note(ref content.Ref, block []byte) {
	if ref.IsRecipe() || len(block) < LeastFound {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.young == nil || len(f.young) >= generation {
		f.young, f.older, f.filter = map[uint64]content.Ref{}, f.young, new([1 << filterBits / 64]uint64)
		for end := range f.older {
			f.admit(end)
		}
	}
	for _, end := range [...][]byte{block[:seed], block[len(block)-seed:]} {
		key := seedHash(end)
		// Padding is in every kind of file. Of two versions of a chunk, others are likelier to have the first.
		if _, known := f.young[key]; !known && slices.Min(end) != slices.Max(end) {
			f.young[key] = ref
			f.admit(key)
		}
	}
}

func (f *Finder) admit(key uint64) {
	bit := key >> (64 - filterBits)
	f.filter[bit/64] |= 1 << (bit % 64)
}

// Find returns, in their order there, a few other chunks of which a block has an end.
func (f *Finder) Find(ref content.Ref, block []byte) (found []content.Ref) {
	const most = 8
	f.mu.RLock()
	defer f.mu.RUnlock()
	if f.filter == nil || ref.IsRecipe() || len(block) < LeastFound {
		return nil
	}
	for at := 0; at+seed <= len(block) && len(found) < most; at++ {
		key := seedHash(block[at : at+seed])
		if bit := key >> (64 - filterBits); f.filter[bit/64]&(1<<(bit%64)) == 0 {
			continue
		}
		for _, ends := range [...]map[uint64]content.Ref{f.young, f.older} {
			if other, known := ends[key]; known && other != ref && !slices.Contains(found, other) {
				found = append(found, other)
			}
		}
	}
	return found
}

// HasEndOf reports whether a block has a long run from either end of another. In text, a short one is often there by chance.
func HasEndOf(block, other []byte) bool {
	run := min(len(other), 2<<10)
	return bytes.Contains(block, other[:run]) || bytes.Contains(block, other[len(other)-run:])
}

// A Thrift skips more and more searches while they find nothing, since new content would pay for each in vain.
// The zero Thrift is ready.
type Thrift struct{ misses, skips int }

// Try runs a search unless it is skipped. The search reports whether it has found anything.
func (t *Thrift) Try(search func() bool) {
	const mostSkips = 64
	switch {
	case t.skips > 0:
		t.skips--
	case search():
		t.misses = 0
	default:
		t.misses++
		t.skips = min(t.misses/4, mostSkips)
	}
}
