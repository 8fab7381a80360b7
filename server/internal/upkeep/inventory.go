package upkeep

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/store/backup"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A mark is enough of a digest to tell blocks apart.
type mark [16]byte

// An inventory compares the content that a volume had at a backup's moment with that which it named.
type inventory struct {
	// held is in order, as the dump is.
	held    []mark
	recipes []content.Ref
	// promises has the keys of those for files that were not held.
	promises map[content.Ref][][]byte
	// lost has the files that were neither held nor promised.
	lost map[content.Ref]bool
	// added has the blocks that are listed after the dump.
	added map[content.Ref]bool
	// blind says that a recipe could not be read, so that its pieces may be lost unnoticed.
	blind bool
}

func newInventory() *inventory {
	return &inventory{promises: map[content.Ref][][]byte{}, lost: map[content.Ref]bool{}, added: map[content.Ref]bool{}}
}

func (in *inventory) has(ref content.Ref) bool {
	_, found := slices.BinarySearchFunc(in.held, ref.Digest[:len(mark{})], func(m mark, wanted []byte) int { return bytes.Compare(m[:], wanted) })
	return found || ref.IsHole()
}

// take notes a row of the dump, and says whether to list it now. A promise is
// listed only if its file cannot be: the host will not keep what the server has.
func (in *inventory) take(key []byte, ref content.Ref, role home.Role) (list bool) {
	switch {
	case role == home.IsBlock:
		if in.held = append(in.held, mark(ref.Digest[:])); ref.IsRecipe() {
			in.recipes = append(in.recipes, ref)
		}
	case role == home.NoRole || in.has(ref):
	case role == home.IsPromise:
		in.promises[ref] = append(in.promises[ref], bytes.Clone(key))
	case in.promises[ref] == nil:
		in.lost[ref] = true
	}
	return role != home.IsPromise
}

// addLost lists the blocks that the volume should have had. An earlier backup may
// have them, and if not then this one must not pass for complete.
func (in *inventory) addLost(ctx context.Context, v *home.Volume, listing *backup.Listing) error {
	if len(in.lost) > 0 {
		// A collection that was cut off leaves versions that are not kept, without their content.
		named := in.lost
		in.lost = map[content.Ref]bool{}
		if err := v.EachUse(ctx, func(file content.Ref) (bool, error) { return named[file], nil }, func(use home.Use) error {
			in.lost[use.Content] = true
			return nil
		}); err != nil {
			return err
		}
	}
	if err := check.ReadBlocks(v.Blocks.ReadAll, in.recipes, func(ref content.Ref, recipe []byte, _ error) error {
		in.blind = in.blind || recipe == nil
		for p := range (content.Piece{Ref: ref}).Children(recipe) {
			if !in.has(p.Ref) {
				in.lost[p.Ref] = true
			}
		}
		return context.Cause(ctx)
	}); err != nil {
		return err
	}
	// In order, so that the next backup has the same pages.
	for _, ref := range sortedRefs(in.lost) {
		if err := in.add(v, listing, ref); err != nil {
			return err
		}
	}
	return nil
}

// add lists a block that the dump has not, with all under it.
func (in *inventory) add(v *home.Volume, listing *backup.Listing, ref content.Ref) error {
	if in.has(ref) || in.added[ref] {
		return nil
	}
	in.added[ref] = true
	pieces, err := in.piecesOf(v, ref)
	for i := 0; i < len(pieces) && err == nil; i++ {
		err = in.add(v, listing, pieces[i].Ref)
	}
	if err != nil {
		return err
	}
	return listing.Add(backup.Record{Key: ref.AppendKey(v.Blocks.BlockTable()), Block: ref})
}

// piecesOf gives none for a chunk, or for a recipe that is damaged.
func (in *inventory) piecesOf(v *home.Volume, ref content.Ref) ([]content.Piece, error) {
	if !ref.IsRecipe() {
		return nil, nil
	}
	p := content.Piece{Ref: ref}
	recipe, err := v.Blocks.Block(p)
	if errors.Is(err, kv.ErrNotFound) || errors.Is(err, kv.ErrDamaged) || err == nil && !ref.Matches(recipe) {
		in.blind = true
		return nil, nil
	}
	return slices.Collect(p.Children(recipe)), err
}

func sortedRefs[V bool | [][]byte](set map[content.Ref]V) (refs []content.Ref) {
	for ref := range set {
		refs = append(refs, ref)
	}
	slices.SortFunc(refs, func(a, b content.Ref) int { return bytes.Compare(a.Digest[:], b.Digest[:]) })
	return refs
}
