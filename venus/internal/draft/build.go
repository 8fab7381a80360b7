package draft

import (
	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// A Plan says what building a version takes.
type Plan struct {
	// Bytes is the most that its new chunks take.
	Bytes int64
	// Patched has the offsets of those that keep some bytes of the base, in order.
	Patched []int64
}

// Plan costs as much as there are edits, and loads nothing.
func (v *Version) Plan() (p Plan) {
	counted := int64(-1)
	note := func(offset int64, sp span) {
		chunk := offset - offset%content.ChunkSize
		if chunk != counted {
			p.Bytes, counted = p.Bytes+min(content.ChunkSize, v.size-chunk), chunk
		}
		if sp.file == v.base && !sp.file.IsHole() && (len(p.Patched) == 0 || p.Patched[len(p.Patched)-1] != chunk) {
			p.Patched = append(p.Patched, chunk)
		}
	}
	for sp := range v.spans(0, v.size) {
		if sp.written != nil || sp.start%content.ChunkSize != 0 {
			note(sp.start, sp)
		}
		endsAsItsFile := sp.written == nil && (sp.file.IsHole() || sp.from+sp.end-sp.start == sp.file.Size)
		if sp.end%content.ChunkSize != 0 && (sp.end < v.size || !endsAsItsFile) {
			note(sp.end, sp)
		}
	}
	return p
}

// Base is the content that the version was written over.
func (v *Version) Base() content.Ref { return v.base }

// A Built is a version as content. Its new blocks are pinned until it is passed to Rebase, or dropped.
type Built struct {
	content.Ref
	version *Version
	blocks  []content.Ref
}

// Build makes the version's chunks and recipes. It tells made of each new chunk, once that is in the cache.
func (v *Version) Build(source Source, room Room, made func(content.Piece) error) (b *Built, err error) {
	b, source = &Built{version: v}, rememberRecipes(source)
	keep := func(ref content.Ref, block []byte) error {
		err := v.draft.Pins.keep(ref, block, room)
		if err == nil {
			b.blocks = append(b.blocks, ref)
		}
		return err
	}
	buffer := chunkBuffers.Get().(*[content.ChunkSize]byte)
	defer chunkBuffers.Put(buffer)
	b.Ref, err = content.Build(v.size, keep, func(offset, size int64) (content.Digest, bool, error) {
		digest, known, err := v.inherited(offset, size, source)
		if known || err != nil || size > content.ChunkSize {
			return digest, known, err
		}
		chunk := buffer[:size]
		if _, err := v.ReadAt(chunk, offset, source); err != nil {
			return digest, false, err
		}
		ref := content.ChunkRef(chunk)
		if ref.IsHole() {
			return ref.Digest, true, nil
		} else if err := keep(ref, chunk); err != nil {
			return digest, false, err
		}
		return ref.Digest, true, made(content.Piece{Ref: ref, Offset: offset})
	})
	if err != nil {
		b.Drop()
		return nil, err
	}
	return b, nil
}

// inherited returns the digest of a range that is all zeros, or is a piece of another file as it stands.
func (v *Version) inherited(offset, size int64, source Source) (content.Digest, bool, error) {
	sp := v.span(offset, offset+size)
	switch {
	case sp.end < offset+size || sp.written != nil:
		return content.Digest{}, false, nil
	case sp.file.IsHole():
		return content.Digest{}, true, nil
	}
	return content.DigestAt(sp.file, sp.from, size, source(sp.file))
}

// rememberRecipes keeps the last blocks that were loaded, since neighbouring pieces lie under the same recipes.
func rememberRecipes(source Source) Source {
	var recent *simplelru.LRU[content.Ref, []byte]
	return func(file content.Ref) content.Loader {
		load := source(file)
		return func(p content.Piece) ([]byte, error) {
			if recent == nil {
				recent, _ = simplelru.NewLRU[content.Ref, []byte](8, nil) // fails only for a size of zero
			}
			if block, found := recent.Get(p.Ref); found {
				return block, nil
			}
			block, err := load(p)
			if err == nil {
				recent.Add(p.Ref, block)
			}
			return block, err
		}
	}
}

// Drop unpins the blocks of a build that is not used.
func (b *Built) Drop() {
	for _, ref := range b.blocks {
		b.version.draft.Pins.release(ref)
	}
	b.blocks = nil
}
