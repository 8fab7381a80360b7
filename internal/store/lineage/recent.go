package lineage

import (
	"bytes"
	"hash/maphash"
	"iter"
	"sync"
)

const (
	// A block is known by sampleSize bytes at each of sampleOffsets.
	sampleSize = 64
	// mostSamples, twice over, bounds the memory of a Recent. It is enough for some hundreds of blocks.
	mostSamples = 4096
)

// Most blocks are short, and the start of one often has a counter that each edit changes.
var sampleOffsets = [...]int{256, 1 << 10, 3 << 10, 7 << 10, 15 << 10, 30 << 10, 70 << 10, 130 << 10, 200 << 10}

var sampleSeed = maphash.MakeSeed()

// Recent guesses which of the latest blocks a new one is an edit of, for a caller that is not told. It finds
// appends and edits in place. T says where a block is. The zero value is ready, and safe for concurrent use.
type Recent[T comparable] struct {
	mu         sync.Mutex
	young, old map[uint64]T
}

// Swap notes a block, and returns the earlier one that shares most samples with it, or else the zero T.
func (r *Recent[T]) Swap(at T, block []byte) (like T) {
	if len(block) < smallest {
		return like
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.young == nil || len(r.young) >= mostSamples {
		r.young, r.old = map[uint64]T{}, r.young
	}
	votes, taken := map[T]int{}, 0
	for sample := range samples(block) {
		earlier, found := r.young[sample]
		if !found {
			earlier, found = r.old[sample]
		}
		r.young[sample] = at
		taken++
		if !found {
			continue
		}
		votes[earlier]++
		if votes[earlier] > votes[like] {
			like = earlier
		}
	}
	// Files of one type may share a header and nothing else.
	if 2*votes[like] < taken {
		return *new(T)
	}
	return like
}

func samples(block []byte) iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		for _, at := range sampleOffsets {
			if at+sampleSize > len(block) {
				return
			}
			sample := block[at : at+sampleSize]
			if !bytes.Equal(sample, zeros[:sampleSize]) && !yield(maphash.Bytes(sampleSeed, sample)+uint64(at)) {
				return
			}
		}
	}
}
