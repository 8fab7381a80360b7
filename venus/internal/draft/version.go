package draft

import (
	"iter"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// A Source gives the loader of a file that a draft rests on: its base, or one that it shares ranges with.
type Source func(file content.Ref) content.Loader

// A Version is a draft as it stood at one moment. It is safe for concurrent use, and must be released.
type Version struct {
	draft *Draft
	state
}

// Look returns the present version, for reading.
func (d *Draft) Look() *Version {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.version(d.now)
}

// Freeze returns the present version, for building.
func (d *Draft) Freeze() *Version {
	d.mu.Lock()
	defer d.mu.Unlock()
	// Its records will be replaced whole, so no later write may join one.
	d.tail = nil
	return d.version(d.now)
}

// LastCut returns the version that Cut has last stored, or nil if that has been built since.
func (d *Draft) LastCut() *Version {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.cut == nil {
		return nil
	}
	return d.version(d.cut.state)
}

func (d *Draft) version(s state) *Version {
	s.extents = s.extents.Copy()
	v := &Version{d, s}
	d.versions[v] = true
	return v
}

// Release ends the use of a version.
func (v *Version) Release() {
	v.draft.mu.Lock()
	defer v.draft.mu.Unlock()
	delete(v.draft.versions, v)
	v.draft.vanishIfUnused()
}

// Size is the version's.
func (v *Version) Size() int64 { return v.size }

func (v *Version) span(offset, limit int64) span {
	v.draft.mu.Lock()
	defer v.draft.mu.Unlock()
	return v.spanAt(offset, limit)
}

// spans lists those of a range. The loop holds no lock.
func (v *Version) spans(offset, end int64) iter.Seq[span] {
	return func(yield func(span) bool) {
		for offset < end {
			sp := v.span(offset, end)
			if !yield(sp) {
				return
			}
			offset = sp.end
		}
	}
}

// ReadAt fills p from an offset, and stops short only at the end. It loads only what has not been overwritten.
func (v *Version) ReadAt(p []byte, offset int64, source Source) (int, error) {
	end := max(offset, min(offset+int64(len(p)), v.size))
	for at := offset; at < end; {
		sp, err := v.readWritten(p[at-offset:end-offset], at)
		if err == nil && sp.written == nil && sp.file.IsHole() {
			clear(p[at-offset : sp.end-offset])
		} else if err == nil && sp.written == nil {
			err = content.ReadAt(sp.file, p[at-offset:sp.end-offset], sp.from, source(sp.file))
		}
		if err != nil {
			return 0, err
		}
		at = sp.end
	}
	return int(end - offset), nil
}

// readWritten returns the first span of a range, and fills that much of p if it is a written one.
func (v *Version) readWritten(p []byte, offset int64) (span, error) {
	d := v.draft
	d.mu.Lock()
	defer d.mu.Unlock()
	sp := v.spanAt(offset, offset+int64(len(p)))
	if sp.written == nil {
		return sp, nil
	}
	data, err := d.bytesOf(sp.written)
	if err == nil {
		copy(p[:sp.end-offset], data[offset-sp.written.offset:])
	}
	return sp, err
}

// Find returns the first offset from the given one that lies in a hole, or in data. It returns the size if there is none.
func (v *Version) Find(offset int64, hole bool, source Source) (int64, error) {
	for sp := range v.spans(offset, v.size) {
		if sp.written != nil || sp.file.IsHole() {
			if hole == (sp.written == nil) {
				return sp.start, nil
			}
			continue
		}
		until := sp.from + sp.end - sp.start
		at, err := content.Seek(sp.file, sp.from, until, hole, source(sp.file))
		if at < until || err != nil {
			return sp.start + at - sp.from, err
		}
	}
	return v.size, nil
}

// A Range is a part of a version. Unless it was written as bytes, it is a part of a file, which is a hole for zeros.
type Range struct {
	Offset, Length int64
	Written        bool
	File           content.Ref
	From           int64
}

// Ranges lists where the bytes come from, from an offset on.
func (v *Version) Ranges(offset int64) iter.Seq[Range] {
	return func(yield func(Range) bool) {
		for sp := range v.spans(offset, v.size) {
			if !yield(Range{sp.start, sp.end - sp.start, sp.written != nil, sp.file, sp.from}) {
				return
			}
		}
	}
}

// Buffered counts the bytes of the version's draft that only memory has.
func (v *Version) Buffered() int64 { return v.draft.Buffered() }

// Pins are those of the version's draft.
func (v *Version) Pins() *Pins { return &v.draft.Pins }
