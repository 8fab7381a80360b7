package fetch

import (
	"context"
	"errors"

	"golang.org/x/sync/errgroup"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// ErrNoRoom says that content cannot be pinned.
var ErrNoRoom = errors.New("the cache has no room for the content; mount with a larger --cache-size")

// Pinned is blocks that stay in the cache until Release.
type Pinned struct {
	fetcher *Fetcher
	blocks  []content.Ref
}

// Release unpins them.
func (p *Pinned) Release() {
	for _, ref := range p.blocks {
		p.fetcher.Cache.Release(ref)
	}
}

// Pin brings a file into the cache and pins it, also as far as it got before
// an error. Needed, unless nil, says which absent blocks to get.
func (f *Fetcher) Pin(ctx context.Context, file *File, needed func([]content.Ref) ([]bool, error)) (*Pinned, error) {
	const atOnce = 8
	pinned := &Pinned{fetcher: f}
	for level := []content.Piece{{Ref: file.Content}}; len(level) > 0; {
		pieces, err := f.choose(level, needed)
		if err != nil {
			return pinned, err
		}
		group, inner := errgroup.WithContext(ctx)
		group.SetLimit(atOnce)
		for _, p := range pieces {
			if inner.Err() != nil {
				break
			}
			f.Cache.Pin(p.Ref)
			pinned.blocks = append(pinned.blocks, p.Ref)
			group.Go(func() error { return f.store(inner, file, p) })
		}
		if err := errors.Join(group.Wait(), context.Cause(ctx)); err != nil {
			return pinned, err
		}
		level = nil
		for _, p := range pieces {
			if !p.IsRecipe() {
				continue
			}
			recipe, err := f.Cache.Get(p)
			if err != nil {
				return pinned, err
			}
			for child := range p.Children(recipe) {
				level = append(level, child)
			}
		}
	}
	return pinned, nil
}

// choose returns the pieces that are here or are needed.
func (f *Fetcher) choose(level []content.Piece, needed func([]content.Ref) ([]bool, error)) (chosen []content.Piece, err error) {
	var (
		absent []content.Piece
		refs   []content.Ref
	)
	for _, p := range level {
		if needed != nil && !f.Cache.Has(p.Ref) {
			absent, refs = append(absent, p), append(refs, p.Ref)
		} else if !p.IsHole() {
			chosen = append(chosen, p)
		}
	}
	if len(absent) == 0 {
		return chosen, nil
	}
	answers, err := needed(refs)
	for i, wanted := range answers {
		if wanted {
			chosen = append(chosen, absent[i])
		}
	}
	return chosen, err
}

// store makes sure that a sound copy of a pinned block is on the cache's disk.
func (f *Fetcher) store(ctx context.Context, file *File, p content.Piece) error {
	if !f.Cache.Has(p.Ref) && f.Cache.Usage().Room() < 0 {
		return ErrNoRoom
	}
	block, err := f.Get(ctx, file, p)
	if err != nil {
		return err
	}
	if err = f.Cache.KeepIfRoom(p.Ref, block); err == nil {
		f.Cache.Release(p.Ref)
	}
	return err
}
