package inspect

import (
	"cmp"
	"context"
	"fmt"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
	"github.com/caravanfs/caravanfs/venus/internal/supply"
)

func (in *Inspector) supplied(ctx context.Context, path string) (*supply.File, error) {
	n, err := in.Lister.Resolve(ctx, path)
	if err != nil {
		return nil, err
	} else if n.Kind != volume.File {
		return nil, syscall.EINVAL
	} else if err := in.Tree.Build(ctx, n.ID); err != nil {
		return nil, err
	}
	if n, err = in.Lister.Resolve(ctx, path); err != nil {
		return nil, err
	}
	return in.Supply.Open(n, n.Content), nil
}

// Content names a file's content as it was last saved. It fetches none.
func (in *Inspector) Content(ctx context.Context, path string) (content.Ref, error) {
	file, err := in.supplied(ctx, path)
	if err != nil {
		return content.Ref{}, err
	}
	return file.Content, nil
}

// Blocks lists a file's blocks in order, each recipe before its pieces. It
// fetches nothing, and so leaves out what lies under a recipe that is not cached.
func (in *Inspector) Blocks(ctx context.Context, path string) (blocks []api.Block, err error) {
	file, err := in.supplied(ctx, path)
	if err != nil {
		return nil, err
	}
	var add func(content.Piece)
	add = func(p content.Piece) {
		if p.IsHole() {
			return
		}
		blocks = append(blocks, api.Block{Path: path, Piece: p, Cached: in.Cache.Has(p.Ref)})
		if p.IsRecipe() {
			recipe, _ := in.Cache.Get(p)
			for child := range p.Children(recipe) {
				add(child)
			}
		}
	}
	add(content.Piece{Ref: file.Content})
	return blocks, nil
}

// ReadBlock returns a block's verified bytes, and fetches nothing else.
func (in *Inspector) ReadBlock(ctx context.Context, b api.Block) ([]byte, error) {
	file, err := in.supplied(ctx, b.Path)
	if err != nil || !b.Valid() || b.IsHole() {
		return nil, cmp.Or[error](err, syscall.EINVAL)
	}
	return file.Load(ctx, b.Piece)
}

// Prefetch starts to fetch extents in order, behind whatever programs wait for.
// It takes no more than half the cache. A file that is missing is an error.
func (in *Inspector) Prefetch(ctx context.Context, extents []api.Extent) error {
	files := map[string]*supply.File{}
	for _, e := range extents {
		if files[e.Path] == nil {
			n, err := in.Lister.Resolve(ctx, e.Path)
			if err != nil {
				return fmt.Errorf("%s: %w", e.Path, err)
			}
			files[e.Path] = in.Supply.Open(n, n.Content)
		}
	}
	in.Start(func(ctx context.Context) {
		room := in.CacheSize / 2
		for _, e := range extents {
			file := files[e.Path]
			load := file.Loader(ctx)
			content.Within(file.Content, e.Offset, e.Offset+min(e.Length, content.MaxSize), load, func(p content.Piece) bool {
				if !p.IsRecipe() && room >= p.Size {
					in.Fetcher.Ahead(file.Describe(ctx), p.Offset, p.End(), fetch.Idle)
					room -= p.Size
				}
				return room >= content.ChunkSize && ctx.Err() == nil
			})
		}
	})
	return nil
}
