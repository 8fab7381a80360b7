package check

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/dustin/go-humanize/english"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A Reader gets many blocks at once, and need not check their hashes.
type Reader func([]content.Ref) []kv.Got

// Blocks knows what is damaged in a table whose keys are refs. Its memory
// follows the damage, not the table. It is for one goroutine.
type Blocks struct {
	Store  kv.Store
	Prefix []byte
	// Read gets blocks from a table that does not store them as they are. Otherwise it is nil.
	Read Reader
	// Whole says that a recipe's pieces must all be in the table.
	Whole bool

	bad map[content.Ref]bool
	// tainted has every block that has been bad, and the recipes above those.
	tainted map[content.Ref]bool
	// named has those of them that Trace has met.
	named map[content.Ref]bool
}

func (b *Blocks) key(ref content.Ref) []byte { return ref.AppendKey(slices.Clone(b.Prefix)) }

// read returns a block that matches its hash, or else kv.ErrNotFound or kv.ErrDamaged.
func (b *Blocks) read(ref content.Ref) ([]byte, error) {
	got := b.readAll([]content.Ref{ref})[0]
	if got.Err == nil && !ref.Matches(got.Value) {
		return nil, kv.ErrDamaged
	}
	return got.Value, got.Err
}

func (b *Blocks) readAll(refs []content.Ref) []kv.Got {
	if b.Read != nil {
		return b.Read(refs)
	}
	keys := make([][]byte, len(refs))
	for i, ref := range refs {
		keys[i] = b.key(ref)
	}
	return kv.GetAll(b.Store, keys)
}

func unreadable(err error) bool {
	return errors.Is(err, kv.ErrNotFound) || errors.Is(err, kv.ErrDamaged)
}

// ReadBlocks reads many at a time, to hide the delay of an object store, and
// visits them in order. One that is missing or fails its hash is nil, with the reason.
func ReadBlocks(read Reader, refs []content.Ref, visit func(ref content.Ref, block []byte, why error) error) error {
	const mostBytes = 16 << 20
	for len(refs) > 0 {
		count := 0
		for size := 0; count < len(refs) && size < mostBytes; count++ {
			size += refs[count].BlockSize()
		}
		for i, got := range read(refs[:count]) {
			if got.Err == nil && !refs[i].Matches(got.Value) {
				got.Err = kv.ErrDamaged
			}
			if unreadable(got.Err) {
				got.Value = nil
			} else if got.Err != nil {
				return got.Err
			}
			if err := visit(refs[i], got.Value, got.Err); err != nil {
				return err
			}
		}
		refs = refs[count:]
	}
	return nil
}

// Verify reads and hashes every block. Lost names further ones that should be in the table.
func (b *Blocks) Verify(ctx context.Context, t *Tally, lost ...content.Ref) error {
	b.bad, b.tainted, b.named = map[content.Ref]bool{}, map[content.Ref]bool{}, map[content.Ref]bool{}
	// One that is not found has been evicted since it was listed.
	err := b.each(ctx, false, func(ref content.Ref, block []byte, why error) error {
		if t.Add(Counts{Blocks: 1, Bytes: int64(ref.BlockSize())}); errors.Is(why, kv.ErrDamaged) {
			b.Lack(ref)
		}
		absent, err := b.absent(ref, block)
		b.Lack(absent...)
		return err
	})
	b.Lack(lost...)
	// Each round goes at least one level up.
	for known := 0; err == nil && known < len(b.tainted); {
		known = len(b.tainted)
		err = b.each(ctx, true, func(ref content.Ref, recipe []byte, _ error) error {
			for child := range (content.Piece{Ref: ref}).Children(recipe) {
				if b.tainted[child.Ref] {
					b.tainted[ref] = true
				}
			}
			return nil
		})
	}
	return err
}

func (b *Blocks) each(ctx context.Context, recipesOnly bool, visit func(content.Ref, []byte, error) error) error {
	return kv.Pages(ctx, b.Store, b.Prefix, func(page []kv.Change) error {
		var refs []content.Ref
		for _, row := range page {
			if ref, ok := content.ParseKey(row.Key[len(b.Prefix):]); !ok {
				return fmt.Errorf("the key %x names no block: %w", row.Key, kv.ErrDamaged)
			} else if ref.IsRecipe() || !recipesOnly {
				refs = append(refs, ref)
			}
		}
		return ReadBlocks(b.readAll, refs, visit)
	})
}

func (b *Blocks) absent(ref content.Ref, block []byte) (absent []content.Ref, _ error) {
	if !b.Whole || !ref.IsRecipe() {
		return nil, nil
	}
	var (
		keys [][]byte
		refs []content.Ref
	)
	for child := range (content.Piece{Ref: ref}).Children(block) {
		if !child.IsHole() {
			keys, refs = append(keys, b.key(child.Ref)), append(refs, child.Ref)
		}
	}
	held, err := kv.HasAll(b.Store, keys)
	for i := 0; i < len(held) && err == nil; i++ {
		if !held[i] {
			absent = append(absent, refs[i])
		}
	}
	return absent, err
}

// children gives none for a chunk, or for a recipe that cannot be read.
func (b *Blocks) children(p content.Piece) ([]content.Piece, error) {
	if !p.IsRecipe() {
		return nil, nil
	}
	recipe, err := b.read(p.Ref)
	if unreadable(err) {
		return nil, nil
	}
	return slices.Collect(p.Children(recipe)), err
}

// Lack notes blocks that should be in the table and are not. After Verify it is only for the tops of files.
func (b *Blocks) Lack(refs ...content.Ref) {
	for _, ref := range refs {
		b.bad[ref], b.tainted[ref] = true, true
	}
}

// Touches reports whether any block of a file has been found bad, mended since or not.
func (b *Blocks) Touches(file content.Ref) bool { return b.tainted[file] }

// IsBad reports whether a block still is.
func (b *Blocks) IsBad(ref content.Ref) bool { return b.bad[ref] }

// Bad lists the blocks that are still bad.
func (b *Blocks) Bad() []content.Ref { return slices.Collect(maps.Keys(b.bad)) }

// Trace returns the blocks of a file that are still bad, each once.
func (b *Blocks) Trace(file content.Ref) (bad []content.Piece, err error) {
	seen := map[content.Ref]bool{}
	for todo := []content.Piece{{Ref: file}}; len(todo) > 0; todo = todo[1:] {
		p := todo[0]
		if !b.tainted[p.Ref] || seen[p.Ref] {
			continue
		}
		if seen[p.Ref], b.named[p.Ref] = true, true; b.bad[p.Ref] {
			bad = append(bad, p)
			continue
		}
		children, err := b.children(p)
		if err != nil {
			return nil, err
		}
		todo = append(todo, children...)
	}
	return bad, nil
}

// Recheck reads a bad block again, and reports whether it has been replaced
// with a sound one. Pieces of a recipe may then turn out to be missing.
func (b *Blocks) Recheck(ref content.Ref) (mended bool, err error) {
	block, err := b.read(ref)
	if unreadable(err) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	delete(b.bad, ref)
	absent, err := b.absent(ref, block)
	b.Lack(absent...)
	return true, err
}

// RecheckAll is Recheck for every bad block. A delta is sound again once its base has been replaced.
func (b *Blocks) RecheckAll() error {
	for _, ref := range b.Bad() {
		if _, err := b.Recheck(ref); err != nil {
			return err
		}
	}
	return nil
}

// Refill replaces the bad blocks of a file with what the suppliers have.
func (b *Blocks) Refill(ctx context.Context, file File, from Suppliers, save content.Saver) error {
	asked := map[content.Ref]bool{}
	for deeper := true; deeper; {
		deeper = false
		bad, err := b.Trace(file.Content)
		if err != nil {
			return err
		}
		for _, p := range bad {
			if err := context.Cause(ctx); err != nil {
				return err
			} else if asked[p.Ref] {
				continue
			}
			asked[p.Ref] = true
			block := from.Get(ctx, Need{file, p})
			if block == nil {
				continue
			} else if err := save(p.Ref, block); err != nil {
				return err
			} else if _, err := b.Recheck(p.Ref); err != nil {
				return err
			}
			deeper = deeper || p.IsRecipe()
		}
	}
	return nil
}

// Traced reports whether Trace has met a block.
func (b *Blocks) Traced(ref content.Ref) bool { return b.named[ref] }

// Describe says what is wrong with a damaged file, given its blocks that are still bad.
func Describe(file content.Ref, bad []content.Piece) string {
	if len(bad) == 0 {
		return "its content was damaged"
	} else if bad[0].Ref == file {
		return "its content is damaged"
	}
	first := slices.MinFunc(bad, func(a, b content.Piece) int { return cmp.Compare(a.Offset, b.Offset) })
	return fmt.Sprintf("its content is damaged in %s, from byte %d", english.Plural(len(bad), "place", ""), first.Offset)
}
