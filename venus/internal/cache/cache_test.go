package cache

import (
	"bytes"
	"errors"
	"log/slog"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/store"
)

func TestGetOnceVerifiesABlockAndLeavesMemoryToReaders(t *testing.T) {
	const limit = 64 << 20
	logger := slog.New(slog.DiscardHandler)
	s, err := store.Open(t.TempDir(), nil, SegmentSize(limit), logger)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	c := New(s.Log, limit, s.Space, logger)
	block := []byte("on its way to the server")
	p := content.Piece{Ref: content.ChunkRef(block)}
	if err := c.Keep(p.Ref, block); err != nil {
		t.Fatal(err)
	}

	if got, err := c.GetOnce(p); err != nil || !bytes.Equal(got, block) {
		t.Fatalf("got %q, %v", got, err)
	}
	if c.memory.get(p.Ref) != nil {
		t.Error("the block stayed in memory")
	}

	var wrong kv.Batch
	wrong.PutBlob(key(p.Ref), bytes.ToUpper(block))
	if err := s.Write(&wrong); err != nil {
		t.Fatal(err)
	}
	if got, err := c.GetOnce(p); !errors.Is(err, ErrMiss) {
		t.Errorf("a block with wrong bytes gave %q, %v", got, err)
	}
}
