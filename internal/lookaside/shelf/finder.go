package shelf

import (
	"iter"
	"strings"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/lookaside/catalog"
	"github.com/caravanfs/caravanfs/lookaside"
)

// A finder works out from memory where among the files a block may be.
type finder struct {
	catalog *catalog.Catalog
	byPath  bool
	// trustSHA1 says that a file whose SHA-1 is not listed is not there.
	trustSHA1 bool
}

type place struct {
	path   string
	offset int64
}

// places yields where the wanted chunk may be, and whether a hash says so or
// only a path suggests it. It may yield a place twice.
func (f finder) places(w lookaside.Want) iter.Seq2[place, bool] {
	return func(yield func(place, bool) bool) {
		if f.catalog != nil && !f.placesByHash(w, func(p place) bool { return yield(p, true) }) {
			return
		}
		// A large file that has changed may still have this chunk.
		ruledOut := f.trustSHA1 && w.SHA1 != content.SHA1{} && !w.File.IsRecipe()
		if !f.byPath || ruledOut {
			return
		}
		for _, v := range f.versions(w.Path) {
			if !yield(place{v[0].Path, w.Block.Offset}, false) {
				return
			}
		}
	}
}

func (f finder) placesByHash(w lookaside.Want, yield func(place) bool) (more bool) {
	for e := range f.catalog.WithDigest(w.Block.Digest) {
		if !yield(place{e.Path, 0}) {
			return false
		}
	}
	if f.catalog.Format == index.Native {
		for e, offset := range f.catalog.WithChunk(w.Block.Digest) {
			if !yield(place{e.Path, offset}) {
				return false
			}
		}
	} else if w.SHA1 != (content.SHA1{}) {
		for e := range f.catalog.WithSHA1(w.SHA1) {
			if !yield(place{e.Path, w.Block.Offset}) {
				return false
			}
		}
	}
	return true
}

// versions returns the files that may be versions of the one at path.
func (f finder) versions(path string) []catalog.Version {
	if f.catalog != nil {
		return f.catalog.Versions(path)
	}
	// With no names known yet, the device may hold the whole tree or a subtree.
	var guesses []catalog.Version
	for ; path != ""; _, path, _ = strings.Cut(path, "/") {
		guesses = append(guesses, catalog.Version{{Path: path}})
	}
	return guesses
}

// chunkLists yields lists of digests from which the wanted recipe may be made.
func (f finder) chunkLists(w lookaside.Want) iter.Seq[[]content.Digest] {
	return func(yield func([]content.Digest) bool) {
		if f.catalog == nil || f.catalog.Format != index.Native {
			return
		}
		first := w.Block.Offset / content.ChunkSize
		end := (w.Block.End() + content.ChunkSize - 1) / content.ChunkSize
		offer := func(chunks []content.Digest) bool {
			return first < 0 || int64(len(chunks)) < end || yield(chunks[first:end])
		}
		for e := range f.catalog.WithDigest(w.File.Digest) {
			if !offer(e.Chunks) {
				return
			}
		}
		// A file carried in parts has no digest of its own, and a very large one
		// that has changed keeps most of its lower recipes.
		for _, v := range f.catalog.Versions(w.Path) {
			if (len(v) > 1 || w.Block.Ref != w.File) && !offer(v.Chunks()) {
				return
			}
		}
	}
}

// recipeFiles returns the files that are named for the wanted recipe. A device
// that has only some chunks of a file keeps its recipes so.
func (f finder) recipeFiles(w lookaside.Want) []catalog.Version {
	if f.catalog == nil {
		return nil
	}
	return f.catalog.Versions(w.Block.Digest.String() + ".recipe")
}

// recipes yields the recipes that the index has for the wanted block. Reading
// none from the device, it has no stale ones.
func (f finder) recipes(w lookaside.Want) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for chunks := range f.chunkLists(w) {
			var recipe []byte
			_, _ = content.Assemble(w.Block.Size, chunks, func(ref content.Ref, block []byte) error {
				if ref == w.Block.Ref {
					recipe = append([]byte(nil), block...)
				}
				return nil
			})
			if recipe != nil && !yield(recipe) {
				return
			}
		}
	}
}
