// Package draft keeps a file's writes as they were made: byte ranges over a base. So a write
// needs nothing of the base, and costs only its own size until the draft is built into
// chunks. It knows nothing of names, and fetches only through the loaders that it is given.
package draft

import (
	"sync"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// A Draft is safe for concurrent use. An edit cannot fail, so the caller must first make sure of the room.
type Draft struct {
	// Pins has the chunks that the draft has made, and those that it shares with other files.
	Pins Pins

	log *Log
	mu  sync.Mutex
	now state
	// tail is the newest record, while a write may still extend it.
	tail *record
	// unstored has the records that are not in the log yet, and dead those that the present state does not show.
	unstored, dead []*record
	// swept counts the first of dead, which the last sweep has had to keep.
	swept int
	// versions are the states that someone is still using, and cut the one that the log has as a whole version.
	versions map[*Version]bool
	cut      *Version
	// built has the blocks that the base needs, if no pending operation has them.
	built    []content.Ref
	buffered int64
	closed   bool
	logged
}

// A record is one edit of a range.
type record struct {
	// born and died are readings of the draft's clock. The record is part of the states from the first up to the second.
	born, died     uint64
	offset, length int64
	kind           kind
	// data has the bytes of a written record until it is stored. Then file is their hash.
	data []byte
	// The other kinds hold a file's bytes from an offset on. Zeros are the zero file.
	file content.Ref
	from int64
	// visible counts the bytes that no later record covers.
	visible int64
	// stored says that the log has it, and pinned that it keeps its chunk in the cache.
	stored, pinned bool
}

type kind uint8

const (
	written kind = iota
	// chunked is a whole chunk that has been written, and that has gone straight into the cache.
	chunked
	shared
)

// Size is the present one.
func (d *Draft) Size() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.now.size
}

// Buffered counts the bytes that only memory has.
func (d *Draft) Buffered() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.buffered
}

var chunkBuffers = sync.Pool{New: func() any { return new([content.ChunkSize]byte) }}

// Write puts p at an offset.
func (d *Draft) Write(p []byte, offset int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for len(p) > 0 {
		n := min(int64(len(p)), content.ChunkSize-offset%content.ChunkSize)
		d.writeWithinChunk(p[:n], offset)
		p, offset = p[n:], offset+n
	}
	d.sweep(nil)
}

func (d *Draft) writeWithinChunk(p []byte, offset int64) {
	r, length := d.tail, int64(len(p))
	if r == nil || r.offset+r.length != offset || offset%content.ChunkSize == 0 {
		r = d.add(record{offset: offset})
		if offset > 0 && offset%content.ChunkSize == 0 && d.tail != nil && d.tail.offset+d.tail.length == offset {
			// In a stream, the rest of this chunk follows.
			r.data = chunkBuffers.Get().(*[content.ChunkSize]byte)[:0]
		}
	}
	r.length += length
	d.lay(r, offset, offset+length)
	d.tail = r
	if length == content.ChunkSize && d.keepAsChunk(r, p) {
		return
	}
	r.data = append(r.data, p...)
	d.buffer(length)
	if r.length == content.ChunkSize {
		d.keepAsChunk(r, r.data)
	}
}

// keepAsChunk spares a stream from being written twice. On a full disk the bytes stay in memory.
func (d *Draft) keepAsChunk(r *record, chunk []byte) bool {
	ref := content.ChunkRef(chunk)
	if !ref.IsHole() && d.Pins.keep(ref, chunk, Held) != nil {
		return false
	}
	d.unbuffer(r)
	r.kind, r.file, r.pinned = chunked, ref, !ref.IsHole()
	return true
}

func (d *Draft) buffer(bytes int64) {
	d.buffered += bytes
	d.log.buffered.Add(bytes)
}

func (d *Draft) unbuffer(r *record) {
	d.buffer(-int64(len(r.data)))
	if cap(r.data) == content.ChunkSize {
		chunkBuffers.Put((*[content.ChunkSize]byte)(r.data[:content.ChunkSize]))
	}
	r.data = nil
}

// Share puts a range of another file at an offset, by naming it. The caller gives Pins the blocks that must stay for that.
func (d *Draft) Share(file content.Ref, from, length, to int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.share(file, from, length, to)
}

func (d *Draft) share(file content.Ref, from, length, to int64) {
	if length > 0 {
		d.lay(d.add(record{offset: to, length: length, kind: shared, file: file, from: from}), to, to+length)
		d.tail = nil
		d.sweep(nil)
	}
}

// Zero clears a range without changing the size.
func (d *Draft) Zero(offset, length int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.share(content.Ref{}, 0, min(length, d.now.size-offset), offset)
}

// Truncate sets the size. What it adds reads as zeros.
func (d *Draft) Truncate(size int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	// What is cut off must not show again if the file grows.
	d.share(content.Ref{}, 0, d.now.size-size, size)
	d.now.size = size
	d.now.clock++
}

func (d *Draft) add(r record) *record {
	r.born = d.now.clock + 1
	d.unstored = append(d.unstored, &r)
	d.log.records.Add(1)
	return &r
}

// lay shows a range of a record over whatever was there.
func (d *Draft) lay(r *record, start, end int64) {
	d.now.clock = max(d.now.clock+1, r.born)
	d.now.size = max(d.now.size, end)
	r.visible += end - start
	d.now.lay(extent{start, end, r}, d.hide)
}

func (d *Draft) hide(r *record, bytes int64) {
	r.visible -= bytes
	if r.visible == 0 {
		r.died = d.now.clock
		d.dead = append(d.dead, r)
	}
}

// sweep lets go of the dead records that no version needs. A stored one stays
// until a batch takes it out of the log together with what has replaced it.
func (d *Draft) sweep(stored func(*record)) {
	// Looking at the same survivors after each write would take longer and longer.
	from := d.swept
	if stored != nil {
		from = 0
	}
	kept := d.dead[:from]
	for _, r := range d.dead[from:] {
		switch {
		case d.needed(r) || r.stored && stored == nil:
			kept = append(kept, r)
		case r.stored:
			stored(r)
			kept = append(kept, r)
		default:
			d.free(r)
		}
	}
	clear(d.dead[len(kept):])
	d.dead, d.swept = kept, len(kept)
}

func (d *Draft) needed(r *record) bool {
	for v := range d.versions {
		if r.born <= v.clock && v.clock < r.died {
			return true
		}
	}
	return false
}

func (d *Draft) free(r *record) {
	d.unbuffer(r)
	if r.pinned {
		d.Pins.release(r.file)
	}
	if r.stored {
		d.log.Cache.Charge(-r.cost())
	}
	r.length = 0
	d.log.records.Add(-1)
}

// isFreed holds for a record that nothing may use any more.
func (r *record) isFreed() bool { return r.length == 0 }
