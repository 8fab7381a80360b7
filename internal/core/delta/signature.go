package delta

import (
	"encoding/binary"
	"math"

	"github.com/caravanfs/caravanfs/internal/core/wire"
)

// A signature is a block length and a rolling sum of each whole block of the
// base. Forty bits make a false match rare, and the final hash catches it.
const (
	sumSize      = 5
	minBlock     = 128
	maxBlock     = 1 << 16
	rollingPrime = 0x100000001b3
)

// MaxSignature is the longest signature that EncodeBlind takes.
const MaxSignature = 16 << 10

func rollingHash(block []byte) (h uint64) {
	for _, b := range block {
		h = h*rollingPrime + uint64(b)
	}
	return h
}

func shorten(h uint64) uint64 { return (h ^ h>>29) * multiplier >> (64 - 8*sumSize) }

// Sign describes base to someone who does not have it.
func Sign(base []byte) []byte {
	// This length balances the sums sent against the bytes lost around each edit.
	block := min(max(int(2*math.Sqrt(float64(len(base)))), minBlock), maxBlock)
	var w wire.Writer
	w.Uint(uint64(block))
	for ; len(base) >= block && len(w.Buf)+sumSize <= MaxSignature; base = base[block:] {
		w.Fixed(binary.LittleEndian.AppendUint64(nil, shorten(rollingHash(base[:block])))[:sumSize])
	}
	return w.Buf
}

// EncodeBlind describes target in terms of the base that signature describes.
func EncodeBlind(signature, target []byte) ([]byte, error) {
	block, sums, err := parseSignature(signature)
	if err != nil {
		return nil, err
	}
	first := make(map[uint64]int, len(sums))
	for i := len(sums) - 1; i >= 0; i-- {
		first[sums[i]] = i
	}
	leaving := uint64(1)
	for range block {
		leaving *= rollingPrime
	}
	w := writer{target: target}
	var h uint64
	for at, fresh := 0, true; at+block <= len(target); {
		if fresh {
			h = rollingHash(target[at : at+block])
		} else {
			h = h*rollingPrime + uint64(target[at+block-1]) - leaving*uint64(target[at-1])
		}
		var i int
		if i, fresh = first[shorten(h)]; !fresh {
			at++
			continue
		}
		end := at + block
		for next := i + 1; next < len(sums) && end+block <= len(target) && sums[next] == shorten(rollingHash(target[end:end+block])); next++ {
			end += block
		}
		w.copy(at, i*block, end-at)
		at = end
	}
	return w.finish(), nil
}

func parseSignature(signature []byte) (block int, sums []uint64, err error) {
	r := wire.NewReader(signature)
	if block = int(r.UpTo(maxBlock)); block < minBlock || len(signature) > MaxSignature {
		r.Fail()
	}
	for r.More() {
		var sum [8]byte
		r.Fixed(sum[:sumSize])
		sums = append(sums, binary.LittleEndian.Uint64(sum[:]))
	}
	return block, sums, r.Err()
}
