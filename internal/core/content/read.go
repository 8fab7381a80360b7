package content

// ReadAt fills p from a file. What lies past the file's end reads as zeros.
func ReadAt(file Ref, p []byte, offset int64, load Loader) error {
	for len(p) > 0 && offset < file.Size {
		piece, err := Locate(file, offset, load)
		if err != nil {
			return err
		}
		part := p[:min(int64(len(p)), piece.End()-offset)]
		if piece.IsHole() {
			clear(part)
		} else if chunk, err := load(piece); err != nil {
			return err
		} else {
			copy(part, chunk[offset-piece.Offset:])
		}
		p, offset = p[len(part):], offset+int64(len(part))
	}
	clear(p)
	return nil
}

// Seek returns the first offset in a range of a file that lies in a hole, or in data. It returns until if there is none.
func Seek(file Ref, offset, until int64, hole bool, load Loader) (int64, error) {
	for offset < until {
		piece, err := Locate(file, offset, load)
		if err != nil || piece.IsHole() == hole {
			return offset, err
		}
		offset = piece.End()
	}
	return until, nil
}

// DigestAt returns the digest of a range of a file, if that is one of its pieces or lies in a hole.
func DigestAt(file Ref, offset, size int64, load Loader) (digest Digest, known bool, err error) {
	p, err := descend(file, offset, size, load)
	return p.Digest, err == nil && (p.Offset == offset && p.Size == size || p.IsHole() && p.End() >= offset+size), err
}

// Build makes a file from the top down. It asks known for each piece's digest, and
// makes a recipe where there is none. Known must answer for every chunk.
func Build(size int64, save Saver, known func(offset, size int64) (Digest, bool, error)) (Ref, error) {
	if size == 0 {
		return Ref{}, nil
	}
	return buildPiece(0, size, save, known)
}

// Within visits the blocks of file that overlap a range, each recipe before its
// pieces. It passes over the pieces of one that visit declines or load lacks.
func Within(file Ref, from, until int64, load Loader, visit func(Piece) bool) {
	var enter func(Piece)
	enter = func(p Piece) {
		if p.IsHole() || p.End() <= from || p.Offset >= until || !visit(p) || !p.IsRecipe() {
			return
		}
		recipe, _ := load(p)
		for child := range p.Children(recipe) {
			enter(child)
		}
	}
	enter(Piece{Ref: file})
}
