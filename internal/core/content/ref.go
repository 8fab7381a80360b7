// Package content names bytes by their hashes. It knows nothing of file names,
// stores or networks.
//
// Content is a tree of blocks. A block is either a chunk, which holds up to
// ChunkSize bytes of a file, or a recipe, which lists the digests of up to
// Fanout smaller pieces. The tree's shape follows from the size alone, so the
// same bytes always have the same Ref. Zeros are never stored: any piece that
// is all zeros has the zero Digest.
package content

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/zeebo/blake3"
)

const (
	// ChunkSize is the most that one chunk holds, and so the largest block.
	ChunkSize = 256 << 10
	// Fanout is the most digests that one recipe holds.
	Fanout = 1024
	// MaxSize is the size of the largest file.
	MaxSize = 16 << 40
	// DigestSize is the length of a Digest.
	DigestSize = 32
)

// BLAKE3's key derivation mode keeps recipes' digests apart from chunks'.
const recipeContext = "CaravanFS recipe v1"

// ErrMismatch says that bytes are not what their hash promised.
var ErrMismatch = errors.New("content does not match its hash")

// A Digest is a BLAKE3 hash.
type Digest [DigestSize]byte

func (d Digest) String() string { return hex.EncodeToString(d[:]) }

// Abbreviated keeps just enough of d to find it among the digests of one size
// in an index. The rest is zeros, which cost next to nothing once compressed.
func (d Digest) Abbreviated() (short Digest) {
	const kept = 4
	copy(short[:kept], d[:])
	return short
}

// A SHA1 is a whole file's SHA-1, or zero if unknown. It finds candidates in
// foreign indexes and proves nothing.
type SHA1 [20]byte

// A Ref identifies a file's content, or a piece of it, and the block at its top.
type Ref struct {
	// Size counts the file bytes that the Ref covers, not those of its block.
	Size   int64
	Digest Digest
}

func (r Ref) String() string { return fmt.Sprintf("%x/%d", r.Digest[:8], r.Size) }

// Valid reports whether some content could have this Ref.
func (r Ref) Valid() bool { return r.Size > 0 && r.Size <= MaxSize || r == Ref{} }

// IsHole reports whether the content is empty or all zeros, and so has no block.
func (r Ref) IsHole() bool { return r.Digest == Digest{} }

// IsRecipe reports whether the block lists pieces rather than holding file bytes.
func (r Ref) IsRecipe() bool { return r.Size > ChunkSize }

// BlockSize is the length of the block that r names.
func (r Ref) BlockSize() int {
	if r.IsRecipe() {
		return pieceCount(r.Size) * DigestSize
	}
	return int(r.Size)
}

// Matches reports whether block is the one that r names.
func (r Ref) Matches(block []byte) bool {
	if len(block) != r.BlockSize() {
		return false
	}
	if r.IsRecipe() {
		return r == recipeRef(r.Size, block)
	}
	return r == ChunkRef(block)
}

// AppendKey appends a form of r that can serve as a key in a store.
func (r Ref) AppendKey(key []byte) []byte {
	return binary.AppendUvarint(append(key, r.Digest[:]...), uint64(r.Size))
}

// ParseKey reverses AppendKey.
func ParseKey(key []byte) (Ref, bool) {
	if len(key) <= DigestSize {
		return Ref{}, false
	}
	size, n := binary.Uvarint(key[DigestSize:])
	r := Ref{Size: int64(size), Digest: Digest(key)}
	return r, n == len(key)-DigestSize && r.Valid()
}

// ChunkRef hashes up to ChunkSize bytes.
func ChunkRef(chunk []byte) Ref {
	if allZero(chunk) {
		return Ref{Size: int64(len(chunk))}
	}
	return Ref{Size: int64(len(chunk)), Digest: blake3.Sum256(chunk)}
}

func recipeRef(size int64, recipe []byte) Ref {
	r := Ref{Size: size}
	if allZero(recipe) {
		return r
	}
	h := blake3.NewDeriveKey(recipeContext)
	_, _ = h.Write(binary.LittleEndian.AppendUint64(nil, uint64(size)))
	_, _ = h.Write(recipe)
	h.Sum(r.Digest[:0])
	return r
}

var zeros [ChunkSize]byte

func allZero(block []byte) bool { return bytes.Equal(block, zeros[:len(block)]) }
