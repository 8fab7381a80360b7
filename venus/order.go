package venus

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
)

// An Extent is a range of a file. Its Path is from the top of the volume.
type Extent struct {
	Path           string
	Offset, Length int64
}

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
func (v *Venus) ReadOrder(ctx context.Context, paths []string) ([]Extent, error) {
	type use struct {
		Extent
		turn uint64
	}
	var uses []use
	for _, path := range paths {
		n, err := v.lister.Resolve(ctx, path)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		v.view.Lock()
		if h := v.tree.handles.current(n.ID); h != nil && h.file != nil {
			h.file.order.mu.Lock()
			for offset, turn := range h.file.order.turns {
				uses = append(uses, use{Extent{path, offset, content.ChunkSize}, turn})
			}
			h.file.order.mu.Unlock()
		}
		v.view.Unlock()
	}
	slices.SortFunc(uses, func(a, b use) int { return cmp.Compare(a.turn, b.turn) })
	extents := make([]Extent, len(uses))
	for i, u := range uses {
		extents[i] = u.Extent
	}
	return extents, nil
}

// Prefetch starts to fetch extents in order, behind whatever programs wait for.
// It takes no more than half the cache. A file that is missing is an error.
func (v *Venus) Prefetch(ctx context.Context, extents []Extent) error {
	files := map[string]*suppliedFile{}
	for _, e := range extents {
		if files[e.Path] == nil {
			n, err := v.lister.Resolve(ctx, e.Path)
			if err != nil {
				return fmt.Errorf("%s: %w", e.Path, err)
			}
			files[e.Path] = v.tree.supply.open(n, n.Content)
		}
	}
	v.tasks.start(func(ctx context.Context) {
		room := v.options.CacheSize / 2
		for _, e := range extents {
			file := files[e.Path]
			load := func(p content.Piece) ([]byte, error) { return file.load(ctx, p) }
			content.Within(file.content, e.Offset, e.Offset+min(e.Length, content.MaxSize), load, func(p content.Piece) bool {
				if !p.IsRecipe() && room >= p.Size {
					v.fetcher.Ahead(file.describe(ctx), p.Offset, p.End(), fetch.Idle)
					room -= p.Size
				}
				return room >= content.ChunkSize && ctx.Err() == nil
			})
		}
	})
	return nil
}
