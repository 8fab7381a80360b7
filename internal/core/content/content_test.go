package content

import (
	"bytes"
	"crypto/sha1"
	"math/rand/v2"
	"testing"

	"github.com/zeebo/blake3"
)

// blocks is a store that checks what it is given.
type blocks struct{ data map[Ref][]byte }

func newBlocks() *blocks { return &blocks{data: map[Ref][]byte{}} }

func (b *blocks) save(r Ref, block []byte) error {
	if !r.Matches(block) {
		return ErrMismatch
	}
	b.data[r] = bytes.Clone(block)
	return nil
}

func noise(seed uint64, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(data)
	return data
}

type failer interface{ Fatal(...any) }

func check(t failer, err error) {
	if err != nil {
		t.Fatal(err)
	}
}

func TestSmallFileHasItsPlainHashes(t *testing.T) {
	data := noise(1, ChunkSize)
	sums, err := Split(bytes.NewReader(data), Discard)
	check(t, err)
	if sums.Ref != (Ref{ChunkSize, blake3.Sum256(data)}) || sums.SHA1 != sha1.Sum(data) {
		t.Fatalf("got %v", sums)
	}
}

func TestRecipeIsNotTheChunkWithItsBytes(t *testing.T) {
	store := newBlocks()
	sums, err := Split(bytes.NewReader(noise(1, ChunkSize+1)), store.save)
	check(t, err)
	recipe := store.data[sums.Ref]
	if ChunkRef(recipe).Digest == sums.Ref.Digest {
		t.Fatal("a file that holds a recipe has the recipe's digest")
	}
	if (Ref{ChunkSize + 2, sums.Ref.Digest}).Matches(recipe) {
		t.Fatal("a recipe matches under another size")
	}
}

func FuzzParseKey(f *testing.F) {
	f.Add(ChunkRef([]byte("a")).AppendKey(nil))
	f.Fuzz(func(t *testing.T, key []byte) {
		if ref, ok := ParseKey(key); ok {
			if again, _ := ParseKey(ref.AppendKey(nil)); again != ref {
				t.Fatalf("%v became %v", ref, again)
			}
		}
	})
}
