package content

import "maps"

// mostShared bounds one step of Share, which starts again whenever a loader fails.
const mostShared = Fanout * ChunkSize

// Base returns the content whose blocks the draft loads.
func (d *Draft) Base() Ref { return d.base }

// Share copies the start of a range of source to an offset of the draft, by
// naming the same chunks. It returns how many bytes that covers: none, unless
// the range starts with a chunk that keeps its bounds. The range lies within
// source, whose blocks the caller must keep until Close.
func (d *Draft) Share(source Ref, from, length, to int64, loadSource, load Loader) (int64, error) {
	if from%ChunkSize != 0 || to%ChunkSize != 0 {
		return 0, nil
	}
	if from+length < source.Size || to+length < d.size {
		length -= length % ChunkSize
	}
	if length == 0 {
		return 0, nil
	}
	if from == to && to == d.size && len(d.edits) == 0 && (to == 0 || d.base == source && d.inherited*ChunkSize == to) {
		return length, d.rebase(source, to+length, loadSource)
	}
	length = min(length, mostShared)
	shared := map[int64]edit{}
	for done := int64(0); done < length; done += ChunkSize {
		chunk, err := Locate(source, from+done, loadSource)
		if err != nil {
			return 0, err
		}
		index := (to + done) / ChunkSize
		old, err := d.inheritedPiece(index, d.holding(load))
		if err != nil {
			return 0, err
		}
		if _, edited := d.edits[index]; !chunk.IsHole() {
			shared[index] = edit{ref: chunk.Ref, shared: true}
		} else if edited || !old.IsHole() {
			shared[index] = edit{}
		}
	}
	if err := d.Truncate(max(d.size, to+length), load); err != nil {
		return 0, err
	}
	for index, e := range shared {
		d.set(index, e)
	}
	return length, nil
}

// rebase makes the draft the start of source. A whole file needs no recipe for that.
func (d *Draft) rebase(source Ref, size int64, load Loader) error {
	start := NewDraft(source, d.scratch)
	if err := start.Truncate(size, load); err != nil {
		return err
	}
	maps.Copy(d.recipes, start.recipes)
	d.base, d.size, d.inherited = source, size, start.inherited
	return nil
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
