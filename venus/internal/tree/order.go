package tree

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
)

// A readOrder notes when each chunk of a large open file was first needed.
type readOrder struct {
	mu    sync.Mutex
	turns map[int64]uint64
}

func (o *readOrder) note(p content.Piece, clock *atomic.Uint64) {
	// More than this would not fit in a cache, so is not worth fetching ahead.
	const most = 32 << 10
	o.mu.Lock()
	defer o.mu.Unlock()
	if p.IsRecipe() || o.turns[p.Offset] != 0 || len(o.turns) == most {
		return
	}
	if o.turns == nil {
		o.turns = map[int64]uint64{}
	}
	o.turns[p.Offset] = clock.Add(1)
}

// ReadOrder returns the chunks that programs have needed of some open files, in
// the order of their first use. Holes, and files of one chunk, are left out.
func (t *Tree) ReadOrder(ctx context.Context, paths []string) ([]api.Extent, error) {
	type use struct {
		api.Extent
		turn uint64
	}
	var uses []use
	for _, path := range paths {
		n, err := t.lister.Resolve(ctx, path)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		t.handles.lock()
		if h := t.handles.current(n.ID); h != nil && h.file != nil {
			h.file.order.mu.Lock()
			for offset, turn := range h.file.order.turns {
				uses = append(uses, use{api.Extent{Path: path, Offset: offset, Length: content.ChunkSize}, turn})
			}
			h.file.order.mu.Unlock()
		}
		t.handles.unlock()
	}
	slices.SortFunc(uses, func(a, b use) int { return cmp.Compare(a.turn, b.turn) })
	extents := make([]api.Extent, len(uses))
	for i, u := range uses {
		extents[i] = u.Extent
	}
	return extents, nil
}
