package content

import (
	"errors"
	"maps"
	"slices"
)

var errRecipeNotHeld = errors.New("a draft lost a recipe of its base")

// A Scratch holds the blocks that a Draft has written out.
type Scratch interface {
	// Keep stores a block, and must not lose it until it is released.
	Keep(Ref, []byte) error
	// Release undoes one Keep.
	Release(Ref)
}

// A Draft is content being edited: a base, and the chunks that differ from it.
// Its cost follows what was touched, not the size of the base.
//
// A method that fails because its Loader did can be repeated. After an edit
// has succeeded, Commit needs nothing more from the base. A Draft is not safe
// for concurrent use.
type Draft struct {
	scratch Scratch
	base    Ref
	size    int64
	// inherited counts the base's leading chunks that no truncation has cut off.
	inherited int64
	edits     map[int64]edit
	// recipes holds the base's recipes above every edit.
	recipes map[Ref][]byte
	built   []Ref
	// unspilled has the indexes of the edits that are in memory.
	unspilled map[int64]bool
	buffered  int
}

// An edit replaces one chunk: with data, padded by zeros, or else with ref.
type edit struct {
	data []byte
	ref  Ref
	// shared says that ref is another file's, and not with the Scratch.
	shared bool
}

// NewDraft starts to edit base.
func NewDraft(base Ref, scratch Scratch) *Draft {
	return &Draft{
		scratch: scratch, base: base, size: base.Size, inherited: chunkCount(base.Size),
		edits: map[int64]edit{}, recipes: map[Ref][]byte{}, unspilled: map[int64]bool{},
	}
}

func chunkCount(size int64) int64 { return (size + ChunkSize - 1) / ChunkSize }

// Size is the draft's present size.
func (d *Draft) Size() int64 { return d.size }

// Buffered counts the bytes held in memory, which Spill would write out.
func (d *Draft) Buffered() int { return d.buffered }

func (d *Draft) chunkLen(index int64) int { return int(min(ChunkSize, d.size-index*ChunkSize)) }

// inheritedPiece finds the base's chunk or hole at index.
func (d *Draft) inheritedPiece(index int64, load Loader) (Piece, error) {
	if start := index * ChunkSize; index >= d.inherited {
		return Piece{Ref{Size: MaxSize - start}, start}, nil
	}
	return Locate(d.base, index*ChunkSize, load)
}

// holding makes a loader keep the recipes that it loads for Commit.
func (d *Draft) holding(load Loader) Loader {
	return func(p Piece) ([]byte, error) {
		if recipe, ok := d.recipes[p.Ref]; ok {
			return recipe, nil
		}
		block, err := load(p)
		if err == nil && p.IsRecipe() {
			d.recipes[p.Ref] = block
		}
		return block, err
	}
}

// chunk returns the bytes at index; those missing at the end are zeros.
func (d *Draft) chunk(index int64, load Loader) ([]byte, error) {
	e, edited := d.edits[index]
	if e.data != nil {
		return e.data, nil
	}
	p := Piece{e.ref, index * ChunkSize}
	if !edited {
		var err error
		if p, err = d.inheritedPiece(index, load); err != nil {
			return nil, err
		}
	}
	if p.IsHole() {
		return nil, nil
	}
	return load(p)
}

// set replaces the edit at index.
func (d *Draft) set(index int64, e edit) {
	old := d.edits[index]
	if !old.ref.IsHole() && !old.shared {
		d.scratch.Release(old.ref)
	}
	d.buffered += len(e.data) - len(old.data)
	if d.edits[index] = e; e.data == nil {
		delete(d.unspilled, index)
	} else {
		d.unspilled[index] = true
	}
}

// buffer brings the chunk at index into memory, where it can be changed.
func (d *Draft) buffer(index int64, load Loader) ([]byte, error) {
	if e := d.edits[index]; e.data != nil {
		return e.data, nil
	}
	old, err := d.chunk(index, d.holding(load))
	if err != nil {
		return nil, err
	}
	data := append([]byte{}, old...)
	d.set(index, edit{data: data})
	return data, nil
}

// ReadAt fills p from offset, and stops short only at the end.
func (d *Draft) ReadAt(p []byte, offset int64, load Loader) (int, error) {
	p = p[:max(0, min(int64(len(p)), d.size-offset))]
	for done := 0; done < len(p); {
		at := offset + int64(done)
		within := int(at % ChunkSize)
		part := p[done:min(len(p), done+ChunkSize-within)]
		chunk, err := d.chunk(at/ChunkSize, load)
		if err != nil {
			return 0, err
		}
		clear(part[copy(part, chunk[min(within, len(chunk)):]):])
		done += len(part)
	}
	return len(p), nil
}

// WriteAt writes p at offset. It loads all that it needs before it changes anything.
func (d *Draft) WriteAt(p []byte, offset int64, load Loader) error {
	if len(p) == 0 {
		return nil
	}
	end := offset + int64(len(p))
	for index := offset / ChunkSize; index*ChunkSize < end; index++ {
		start := index * ChunkSize
		var err error
		if offset <= start && end >= min(d.size, start+ChunkSize) {
			_, err = d.inheritedPiece(index, d.holding(load))
		} else {
			_, err = d.buffer(index, load)
		}
		if err != nil {
			return err
		}
	}
	if end > d.size {
		if err := d.Truncate(end, load); err != nil {
			return err
		}
	}
	for len(p) > 0 {
		index, within := offset/ChunkSize, int(offset%ChunkSize)
		n := min(len(p), ChunkSize-within)
		data := d.edits[index].data
		if data == nil && index > 0 {
			// Past the first chunk, the rest of this one usually follows.
			data = chunkBuffers.Get().(*[ChunkSize]byte)[:0]
		}
		data = padded(data, within)
		data = append(data, p[copy(data[within:], p[:n]):n]...)
		d.set(index, edit{data: data})
		p, offset = p[n:], offset+int64(n)
	}
	return nil
}

func padded(data []byte, size int) []byte {
	return append(data, zeros[:max(0, size-len(data))]...)
}

// Truncate sets the size. What it adds reads as zeros.
func (d *Draft) Truncate(size int64, load Loader) error {
	if size == d.size {
		return nil
	}
	// The chunk at the boundary changes its length, and its recipes with it.
	if boundary := min(size, d.size); boundary%ChunkSize != 0 {
		data, err := d.buffer(boundary/ChunkSize, load)
		if err != nil {
			return err
		}
		d.set(boundary/ChunkSize, edit{data: data[:min(len(data), int(boundary%ChunkSize))]})
	} else if last := min(boundary/ChunkSize, d.inherited) - 1; last >= 0 {
		if _, err := d.inheritedPiece(last, d.holding(load)); err != nil {
			return err
		}
	}
	if size < d.size {
		d.inherited = min(d.inherited, chunkCount(size))
		for index := range d.edits {
			if index*ChunkSize >= size {
				d.set(index, edit{})
				delete(d.edits, index)
			}
		}
	}
	d.size = size
	return nil
}

// Zero clears a range without changing the size. Whole chunks become holes.
func (d *Draft) Zero(offset, length int64, load Loader) error {
	end := min(offset+length, d.size)
	for offset < end {
		index, within := offset/ChunkSize, int(offset%ChunkSize)
		hole, next, err := d.extent(offset, d.holding(load))
		if err != nil {
			return err
		}
		n := int(min(end, next) - offset)
		switch {
		case hole:
		case within == 0 && n == d.chunkLen(index):
			d.set(index, edit{})
		default:
			data, err := d.buffer(index, load)
			if err != nil {
				return err
			}
			clear(data[min(within, len(data)):min(within+n, len(data))])
		}
		offset = next
	}
	return nil
}

// extent says whether offset lies in a hole, and up to where that is sure to hold.
func (d *Draft) extent(offset int64, load Loader) (hole bool, end int64, err error) {
	index := offset / ChunkSize
	if e, edited := d.edits[index]; edited {
		return e.data == nil && e.ref.IsHole(), (index + 1) * ChunkSize, nil
	}
	p, err := d.inheritedPiece(index, load)
	if err != nil || !p.IsHole() {
		return false, (index + 1) * ChunkSize, err
	}
	end = chunkCount(p.End()) * ChunkSize
	// The hole ends at the next edit: look along the hole or through the edits, whichever is shorter.
	for next := index + 1; next*ChunkSize < end; next++ {
		if _, edited := d.edits[next]; edited {
			return true, next * ChunkSize, nil
		}
		if next-index > int64(len(d.edits)) {
			for edited := range d.edits {
				if edited > index {
					end = min(end, edited*ChunkSize)
				}
			}
			break
		}
	}
	return true, end, nil
}

// Find returns the first offset from the given one that lies in a hole, or in
// data. It returns the size if there is none.
func (d *Draft) Find(offset int64, wantHole bool, load Loader) (int64, error) {
	for offset < d.size {
		hole, next, err := d.extent(offset, load)
		if err != nil || hole == wantHole {
			return offset, err
		}
		offset = next
	}
	return d.size, nil
}

// Spill hands the chunks held in memory to the Scratch.
func (d *Draft) Spill() error {
	for _, index := range slices.Sorted(maps.Keys(d.unspilled)) {
		data := padded(d.edits[index].data, d.chunkLen(index))
		ref := ChunkRef(data)
		if !ref.IsHole() {
			if err := d.scratch.Keep(ref, data); err != nil {
				return err
			}
		}
		d.set(index, edit{ref: ref})
		if cap(data) == ChunkSize {
			chunkBuffers.Put((*[ChunkSize]byte)(data[:ChunkSize]))
		}
	}
	return nil
}

// Commit returns the Ref of the draft as it stands. Its new blocks are with
// the Scratch until Close.
func (d *Draft) Commit() (Ref, error) {
	if err := d.Spill(); err != nil || d.size == 0 {
		return Ref{}, err
	}
	edited := slices.Sorted(maps.Keys(d.edits))
	held := d.holding(func(Piece) ([]byte, error) { return nil, errRecipeNotHeld })
	save := func(ref Ref, recipe []byte) error {
		err := d.scratch.Keep(ref, recipe)
		if err == nil {
			d.built = append(d.built, ref)
		}
		return err
	}
	return build(0, d.size, save, func(offset, size int64) (Digest, bool, error) {
		first, end := offset/ChunkSize, chunkCount(offset+size)
		if i, _ := slices.BinarySearch(edited, first); i < len(edited) && edited[i] < end {
			return d.edits[first].ref.Digest, size <= ChunkSize, nil
		}
		if first >= d.inherited || end > d.inherited {
			return Digest{}, first >= d.inherited, nil
		}
		p, err := descend(d.base, offset, size, held)
		same := p.Offset == offset && p.Size == size || p.IsHole() && p.End() >= offset+size
		return p.Digest, same || size <= ChunkSize, err
	})
}

// Close releases all that the draft gave to its Scratch.
func (d *Draft) Close() {
	for index := range d.edits {
		d.set(index, edit{})
	}
	for _, ref := range d.built {
		d.scratch.Release(ref)
	}
	d.edits, d.built = nil, nil
}
