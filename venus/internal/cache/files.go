package cache

import (
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/delta"
)

// HasAll reports whether every block of a file is on disk.
func (c *Cache) HasAll(file content.Ref) bool { return c.Present(file) == file.Size }

// Present counts the bytes of a file that can be read from the cache.
func (c *Cache) Present(file content.Ref) int64 {
	var count func(content.Piece) int64
	count = func(p content.Piece) (present int64) {
		if !c.Has(p.Ref) {
			return 0
		}
		if p.IsHole() || !p.IsRecipe() {
			return p.Size
		}
		recipe, _ := c.Get(p)
		for child := range p.Children(recipe) {
			present += count(child)
		}
		return present
	}
	return count(content.Piece{Ref: file})
}

// Solid counts the bytes of a file that are not holes, or all of them until its
// recipes are here. Shown some holes, cp would fetch the rest rather than share it.
func (c *Cache) Solid(file content.Ref) int64 {
	if solid, sure := c.solidUnder(content.Piece{Ref: file}); sure {
		return solid
	}
	return file.Size
}

func (c *Cache) solidUnder(p content.Piece) (solid int64, sure bool) {
	if p.IsHole() {
		return 0, true
	} else if !p.IsRecipe() {
		return p.Size, true
	}
	if solid, ok := c.solid.Get(p.Ref); ok {
		return solid, true
	}
	recipe, err := c.Get(p)
	if err != nil {
		return 0, false
	}
	for child := range p.Children(recipe) {
		bytes, known := c.solidUnder(child)
		if solid += bytes; !known {
			return 0, false
		}
	}
	c.solid.Add(p.Ref, solid)
	return solid, true
}

// Around returns the cached chunks of an older file that lie at and beside a
// chunk's place, from which a delta can copy what an insertion has moved.
func (c *Cache) Around(older content.Ref, chunk content.Piece) (bases []content.Ref) {
	if older.IsHole() || chunk.IsRecipe() {
		return nil
	}
	for at := max(0, chunk.Offset-content.ChunkSize); at <= chunk.Offset+content.ChunkSize && at < older.Size; at += content.ChunkSize {
		p, err := content.Locate(older, at, c.Get)
		// On a full disk only memory has what was just fetched.
		if err == nil && !p.IsHole() && (c.Has(p.Ref) || c.memory.get(p.Ref) != nil) {
			bases = append(bases, p.Ref)
		}
	}
	return bases
}

// Like returns the cached chunks, of any file, that a chunk has bytes of, as far as that can be told quickly.
// It leaves out those that the home may not know of.
func (c *Cache) Like(chunk content.Piece) []content.Ref {
	block, err := c.GetOnce(chunk)
	if err != nil {
		return nil
	}
	return slices.DeleteFunc(c.likeness.Find(chunk.Ref, block), func(ref content.Ref) bool {
		if !c.Shareable(ref) {
			return true
		}
		other, err := c.Get(content.Piece{Ref: ref})
		return err != nil || !delta.HasEndOf(block, other)
	})
}
