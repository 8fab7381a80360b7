package venus

import (
	"context"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// A Block is a chunk or recipe of a file as it was last saved.
type Block struct {
	Path string
	content.Piece
	Cached bool
}

func (v *Venus) supplied(ctx context.Context, path string) (*suppliedFile, error) {
	n, err := v.lister.Resolve(ctx, path)
	if err != nil {
		return nil, err
	} else if n.Kind != volume.File {
		return nil, syscall.EINVAL
	}
	return v.tree.supply.open(n, n.Content), nil
}

// Content names a file's content as it was last saved. It fetches none.
func (v *Venus) Content(ctx context.Context, path string) (content.Ref, error) {
	file, err := v.supplied(ctx, path)
	if err != nil {
		return content.Ref{}, err
	}
	return file.content, nil
}

// Blocks lists a file's blocks in order, each recipe before its pieces. It
// fetches nothing, and so leaves out what lies under a recipe that is not cached.
func (v *Venus) Blocks(ctx context.Context, path string) (blocks []Block, err error) {
	file, err := v.supplied(ctx, path)
	if err != nil {
		return nil, err
	}
	var add func(content.Piece)
	add = func(p content.Piece) {
		if p.IsHole() {
			return
		}
		if blocks = append(blocks, Block{path, p, v.cache.Has(p.Ref)}); p.IsRecipe() {
			recipe, _ := v.cache.Get(p)
			for child := range p.Children(recipe) {
				add(child)
			}
		}
	}
	add(content.Piece{Ref: file.content})
	return blocks, nil
}

// ReadBlock returns a block's verified bytes, and fetches nothing else.
func (v *Venus) ReadBlock(ctx context.Context, b Block) ([]byte, error) {
	file, err := v.supplied(ctx, b.Path)
	if err != nil || !b.Valid() || b.IsHole() {
		return nil, orErrno(err, syscall.EINVAL)
	}
	return file.load(ctx, b.Piece)
}

// PathOf finds a folder that a program holds open, wherever it has been moved.
func (v *Venus) PathOf(number uint64) (string, error) {
	v.view.Lock()
	defer v.view.Unlock()
	for id := range v.tree.handles.numbers {
		if v.tree.inodes.of(id) != number {
			continue
		}
		if n, _ := v.view.Node(id); n.Live() {
			if path, missing := v.view.Path(n); missing.IsZero() {
				return path, nil
			}
		}
	}
	return "", syscall.ENOENT
}
