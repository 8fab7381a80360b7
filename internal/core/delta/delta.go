// Package delta describes new bytes as copies from old ones plus insertions.
// The old bytes, the base, are either at hand (Encode) or known only by a
// signature (Sign and EncodeBlind). Results are hints until their hash is checked.
package delta

import (
	"encoding/binary"
	"math/bits"

	"github.com/caravanfs/caravanfs/internal/core/wire"
)

// A writer emits steps: the bytes to insert, then a copy. A copy's place counts
// from the end of the one before, which is nearly always close.
type writer struct {
	out     wire.Writer
	target  []byte
	done    int // bytes of target emitted
	baseEnd int
}

func (w *writer) copy(at, from, length int) {
	w.out.Bytes(w.target[w.done:at])
	w.out.Uint(uint64(length))
	w.out.Int(int64(from - w.baseEnd))
	w.done, w.baseEnd = at+length, from+length
}

func (w *writer) finish() []byte {
	if w.done < len(w.target) {
		w.copy(len(w.target), w.baseEnd, 0)
	}
	return w.out.Buf
}

// Apply rebuilds the size bytes that delta describes.
func Apply(base, delta []byte, size int) ([]byte, error) {
	out := make([]byte, 0, size)
	r := wire.NewReader(delta)
	for baseEnd := int64(0); r.More(); {
		out = append(out, r.Bytes(size-len(out))...)
		length := int64(r.UpTo(uint64(size - len(out))))
		from := baseEnd + r.Int()
		if from < 0 || from > int64(len(base))-length {
			return nil, wire.ErrMalformed
		}
		baseEnd = from + length
		out = append(out, base[from:baseEnd]...)
	}
	if r.Err() != nil || len(out) != size {
		return nil, wire.ErrMalformed
	}
	return out, nil
}

// Copied counts the bytes that a delta takes from base[from:to].
func Copied(delta []byte, from, to int64) (count int64) {
	r := wire.NewReader(delta)
	for end := int64(0); r.More(); {
		r.Bytes(len(delta))
		length := int64(r.Uint())
		start := end + r.Int()
		end = start + length
		count += max(0, min(end, to)-max(start, from))
	}
	return count
}

// seed is the shortest run worth copying; shorter ones are left to compression.
const seed = 16

const multiplier = 0x9e3779b97f4a7c15

func seedHash(b []byte) uint64 {
	return (binary.LittleEndian.Uint64(b)*multiplier + binary.LittleEndian.Uint64(b[8:])) * multiplier
}

// Encode describes target in terms of base.
func Encode(base, target []byte) []byte {
	const stride = 8
	tableBits := bits.Len(uint(len(base)/stride)) + 1
	table := make([]int32, 1<<tableBits)
	slot := func(b []byte) *int32 { return &table[seedHash(b)>>(64-tableBits)] }
	for at := 0; at+seed <= len(base); at += stride {
		*slot(base[at:]) = int32(at)
	}
	w := writer{target: target}
	for at := 0; at+seed <= len(target); {
		// Text repeats itself, so look a little further for a longer run than the first.
		var best struct{ at, from, length int }
		for probe := at; probe+seed <= len(target) && (probe == at || best.length > 0 && best.length < 256 && probe < at+4*stride); probe++ {
			for _, from := range [...]int{w.baseEnd, int(*slot(target[probe:]))} {
				length, back := commonPrefix(base[from:], target[probe:]), 0
				if length < seed {
					continue
				}
				for back < from && probe-back > w.done && base[from-back-1] == target[probe-back-1] {
					back++
				}
				if length+back > best.length {
					best.at, best.from, best.length = probe-back, from-back, length+back
				}
			}
		}
		if best.length == 0 {
			at++
			continue
		}
		w.copy(best.at, best.from, best.length)
		at = w.done
	}
	return w.finish()
}

func commonPrefix(a, b []byte) int {
	n, most := 0, min(len(a), len(b))
	for ; n+8 <= most; n += 8 {
		if diff := binary.LittleEndian.Uint64(a[n:]) ^ binary.LittleEndian.Uint64(b[n:]); diff != 0 {
			return n + bits.TrailingZeros64(diff)/8
		}
	}
	for n < most && a[n] == b[n] {
		n++
	}
	return n
}
