package layout

import (
	"bytes"
	"crypto/subtle"
	"slices"

	"github.com/klauspost/reedsolomon"
)

// fingerprintSize is prime, so that no structure in a block lines up with it.
const fingerprintSize = 251

// Add updates the checksum at one position of a group for a change to the data at another,
// and returns it. The change is the XOR of the old and new bytes from offset on.
func (l *Layout) Add(sum []byte, sumPosition, dataPosition, offset int, change []byte) []byte {
	sum = pad(sum, offset+len(change))
	reedsolomon.LowLevel{}.GalMulSliceXor(l.weights[sumPosition-l.Data][dataPosition], change, sum[offset:])
	return sum
}

// Checksum returns the checksum of a group's data blocks for one position.
func (l *Layout) Checksum(position int, data [][]byte) (sum []byte) {
	for i, block := range data {
		sum = l.Add(sum, position, i, 0, block)
	}
	return Trim(sum)
}

// Reconstruct returns a group's data blocks, trimmed, from any Data of its blocks, by position.
func (l *Layout) Reconstruct(known map[int][]byte) ([][]byte, error) {
	size := 1
	for _, block := range known {
		size = max(size, len(block))
	}
	shards := make([][]byte, l.Sites)
	for position, block := range known {
		shards[position] = pad(slices.Clip(block), size)
	}
	if err := l.code.ReconstructData(shards); err != nil {
		return nil, err
	}
	for i := range l.Data {
		shards[i] = Trim(shards[i])
	}
	return shards[:l.Data], nil
}

// Difference returns the part in which two versions of a block differ, as their XOR.
func Difference(old, updated []byte) (offset int, change []byte) {
	change = make([]byte, max(len(old), len(updated)))
	copy(change, updated)
	subtle.XORBytes(change, change, old)
	change = Trim(change)
	rest := bytes.TrimLeft(change, "\x00")
	return len(change) - len(rest), rest
}

// Fingerprint folds a block onto itself. The checksum of fingerprints is the
// fingerprint of the checksum, so they can verify one at a 260th of the traffic.
func Fingerprint(block []byte) []byte {
	folded := make([]byte, fingerprintSize)
	for part := range slices.Chunk(block, fingerprintSize) {
		subtle.XORBytes(folded, folded, part)
	}
	return Trim(folded)
}

// Trim drops the zeros that end a block.
func Trim(block []byte) []byte { return bytes.TrimRight(block, "\x00") }

func pad(block []byte, size int) []byte {
	return append(block, make([]byte, max(0, size-len(block)))...)
}
