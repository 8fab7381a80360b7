package delta_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/delta"
)

func TestFinderNamesTheChunksThatMovedBytesCameFrom(t *testing.T) {
	const size = content.ChunkSize
	file, random := make([]byte, 12*size), rand.New(rand.NewPCG(1, 2))
	_, _ = rand.NewChaCha8([32]byte{}).Read(file)
	var (
		finder delta.Finder
		chunks []content.Ref
	)
	for chunk := range slices.Chunk(file, size) {
		chunks = append(chunks, content.ChunkRef(chunk))
		finder.Note(content.ChunkRef(chunk), chunk)
	}
	for range 20 {
		first, shift := random.IntN(len(chunks)-1), 100+random.IntN(size-200)
		moved := file[first*size+shift:][:size]
		if got := finder.Find(content.ChunkRef(moved), moved); !slices.Equal(got, chunks[first:first+2]) {
			t.Errorf("for the bytes at %d in chunk %d, got %v", shift, first, got)
		}
	}
	if got := finder.Find(chunks[3], file[3*size:4*size]); len(got) > 0 {
		t.Errorf("a chunk is found to be like %v", got)
	}
}
