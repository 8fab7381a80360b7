package inspect

import (
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/venus/internal/inspect/archive"
)

// builtContent is a version of a file as an archive.Content.
type builtContent struct {
	file content.Ref
	load content.Loader
	// last is the chunk that was read last, and chunk its bytes.
	last  content.Piece
	chunk []byte
}

func (b *builtContent) Size() int64 { return b.file.Size }

// Ranges loads every block, since an archive cannot take back a header.
func (b *builtContent) Ranges() (data, missing []archive.Range) {
	var visit func(content.Piece)
	visit = func(p content.Piece) {
		if p.IsHole() {
			return
		}
		block, err := b.load(p)
		switch {
		case err != nil:
			missing = append(missing, archive.Range{Offset: p.Offset, Length: p.Size})
		case p.IsRecipe():
			for child := range p.Children(block) {
				visit(child)
			}
		default:
			data = append(data, archive.Range{Offset: p.Offset, Length: p.Size})
		}
	}
	visit(content.Piece{Ref: b.file})
	return data, missing
}

// ReadAt relies on each range of data being one chunk.
func (b *builtContent) ReadAt(p []byte, offset int64) (int, error) {
	if offset < b.last.Offset || offset >= b.last.End() {
		piece, err := content.Locate(b.file, offset, b.load)
		if err != nil {
			return 0, err
		}
		chunk, err := b.load(piece)
		if err != nil {
			return 0, err
		}
		b.last, b.chunk = piece, chunk
	}
	return copy(p, b.chunk[offset-b.last.Offset:]), nil
}
