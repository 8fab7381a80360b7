package content

import (
	"io"
	"iter"
)

// A Loader returns the verified block that a Ref names. Callers do not change it.
type Loader func(Piece) ([]byte, error)

// A Saver takes a new block. It must copy a block that it wants to keep.
type Saver func(Ref, []byte) error

// A Piece is a part of a file's tree, with its place in the file.
type Piece struct {
	Ref
	Offset int64
}

// End is the offset of the first byte after p.
func (p Piece) End() int64 { return p.Offset + p.Size }

// pieceSpan is the size of every piece but the last in a recipe for size bytes.
func pieceSpan(size int64) int64 {
	span := int64(ChunkSize)
	for span*Fanout < size {
		span *= Fanout
	}
	return span
}

func pieceCount(size int64) int {
	span := pieceSpan(size)
	return int((size + span - 1) / span)
}

// child returns the i-th piece of the recipe p, whose block is given.
func (p Piece) child(recipe []byte, i int) Piece {
	span := pieceSpan(p.Size)
	start := int64(i) * span
	return Piece{Ref{min(span, p.Size-start), Digest(recipe[i*DigestSize:])}, p.Offset + start}
}

// Children lists the pieces of the recipe p, whose verified block is given.
func (p Piece) Children(recipe []byte) iter.Seq[Piece] {
	return func(yield func(Piece) bool) {
		for i := range len(recipe) / DigestSize {
			if !yield(p.child(recipe, i)) {
				return
			}
		}
	}
}

// Locate returns the chunk or hole of file that holds the byte at offset.
func Locate(file Ref, offset int64, load Loader) (Piece, error) {
	return descend(file, offset, 0, load)
}

// descend goes towards offset until it reaches a chunk, a hole or a piece of
// at most size bytes.
func descend(file Ref, offset, size int64, load Loader) (Piece, error) {
	p := Piece{Ref: file}
	for p.IsRecipe() && !p.IsHole() && p.Size > size {
		recipe, err := load(p)
		if err != nil {
			return Piece{}, err
		}
		p = p.child(recipe, int((offset-p.Offset)/pieceSpan(p.Size)))
	}
	return p, nil
}

// Walk visits the chunks and holes under p in order.
func Walk(p Piece, load Loader, visit func(Piece) error) error {
	if !p.IsRecipe() || p.IsHole() {
		return visit(p)
	}
	recipe, err := load(p)
	if err != nil {
		return err
	}
	for child := range p.Children(recipe) {
		if err := Walk(child, load, visit); err != nil {
			return err
		}
	}
	return nil
}

// Copy writes the bytes of file to w.
func Copy(w io.Writer, file Ref, load Loader) error {
	return Walk(Piece{Ref: file}, load, func(p Piece) error {
		if !p.IsHole() {
			chunk, err := load(p)
			if err == nil {
				_, err = w.Write(chunk)
			}
			return err
		}
		for left := p.Size; left > 0; left -= ChunkSize {
			if _, err := w.Write(zeros[:min(left, ChunkSize)]); err != nil {
				return err
			}
		}
		return nil
	})
}

// Changed returns the blocks of file that base does not have in the same
// place, each recipe after its pieces. It costs what changed, not the file's
// size. A recipe that cannot be loaded is returned without its pieces.
func Changed(file, base Ref, load Loader) []Piece {
	var changed []Piece
	load = remember(load)
	var visit func(Piece)
	visit = func(p Piece) {
		if p.IsHole() {
			return
		}
		if p.Offset < base.Size {
			if old, err := descend(base, p.Offset, p.Size, load); err == nil && old == p {
				return
			}
		}
		if p.IsRecipe() {
			if recipe, err := load(p); err == nil {
				for child := range p.Children(recipe) {
					visit(child)
				}
			}
		}
		changed = append(changed, p)
	}
	visit(Piece{Ref: file})
	return changed
}

// remember makes a loader ask for each block once.
func remember(load Loader) Loader {
	type result struct {
		block []byte
		err   error
	}
	seen := map[Ref]result{}
	return func(p Piece) ([]byte, error) {
		r, ok := seen[p.Ref]
		if !ok {
			r.block, r.err = load(p)
			seen[p.Ref] = r
		}
		return r.block, r.err
	}
}

// Assemble returns the Ref of a file of the given size from the digests of all
// its chunks, and hands its recipes to save, each after its pieces.
func Assemble(size int64, chunks []Digest, save Saver) (Ref, error) {
	if size == 0 {
		return Ref{}, nil
	}
	return buildPiece(0, size, save, func(offset, size int64) (Digest, bool, error) {
		return chunks[offset/ChunkSize], size <= ChunkSize, nil
	})
}

// buildPiece makes the piece at offset. It asks known for each piece's digest, and
// makes a recipe where there is none; known must answer for every chunk.
func buildPiece(offset, size int64, save Saver, known func(offset, size int64) (Digest, bool, error)) (Ref, error) {
	if digest, ok, err := known(offset, size); ok || err != nil {
		return Ref{size, digest}, err
	}
	recipe := make([]byte, 0, pieceCount(size)*DigestSize)
	span := pieceSpan(size)
	for start := int64(0); start < size; start += span {
		child, err := buildPiece(offset+start, min(span, size-start), save, known)
		if err != nil {
			return Ref{}, err
		}
		recipe = append(recipe, child.Digest[:]...)
	}
	ref := recipeRef(size, recipe)
	if ref.IsHole() {
		return ref, nil
	}
	return ref, save(ref, recipe)
}

// CanLoad reports whether load gives every block of a file.
func CanLoad(file Ref, load Loader) bool {
	return Walk(Piece{Ref: file}, load, func(p Piece) (err error) {
		if !p.IsHole() {
			_, err = load(p)
		}
		return err
	}) == nil
}
