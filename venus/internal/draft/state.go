package draft

import (
	"github.com/tidwall/btree"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// A state is the content of a draft at one moment.
type state struct {
	base  content.Ref
	size  int64
	clock uint64
	// extents do not overlap, and are keyed by their ends. Between them the base shows.
	extents *btree.Map[int64, extent]
}

// An extent is a part of a record that no later one covers.
type extent struct {
	start, end int64
	*record
}

// firstAfter returns the first extent that ends after an offset.
func (s *state) firstAfter(offset int64) (first extent, found bool) {
	s.extents.Ascend(offset+1, func(_ int64, e extent) bool {
		first, found = e, true
		return false
	})
	return first, found
}

// lay adds an extent, and tells hide how much of each record it covers.
func (s *state) lay(e extent, hide func(*record, int64)) {
	for old, found := s.firstAfter(e.start); found && old.start < e.end; old, found = s.firstAfter(e.start) {
		s.extents.Delete(old.end)
		if old.start < e.start {
			s.extents.Set(e.start, extent{old.start, e.start, old.record})
		}
		if old.end > e.end {
			s.extents.Set(old.end, extent{e.end, old.end, old.record})
		}
		hide(old.record, min(old.end, e.end)-max(old.start, e.start))
	}
	if before, found := s.extents.Get(e.start); found && before.record == e.record {
		s.extents.Delete(e.start)
		e.start = before.start
	}
	s.extents.Set(e.end, e)
}

// rebase makes a built state the base, and passes the extents that it replaces to hide.
func (s *state) rebase(base content.Ref, clock uint64, hide func(*record, int64)) {
	s.base = base
	for _, e := range s.extents.Values() {
		if e.born <= clock {
			s.extents.Delete(e.end)
			hide(e.record, e.end-e.start)
		}
	}
}

// A span is a range whose bytes all come from one place: a written record, or else a file.
type span struct {
	start, end int64
	written    *record
	// file has the bytes from an offset on. It is a hole for zeros.
	file content.Ref
	from int64
}

// spanAt returns the span from an offset, up to a limit. It needs the draft's lock.
func (s *state) spanAt(offset, limit int64) span {
	sp := s.shortSpanAt(offset, limit)
	for sp.end < limit && sp.written == nil {
		next := s.shortSpanAt(sp.end, limit)
		continues := next.file == sp.file && next.from == sp.from+sp.end-sp.start
		if next.written != nil || !continues && (!next.file.IsHole() || !sp.file.IsHole()) {
			break
		}
		sp.end = next.end
	}
	return sp
}

func (s *state) shortSpanAt(offset, limit int64) span {
	e, found := s.firstAfter(offset)
	switch {
	case found && e.start <= offset && e.kind == written:
		return span{start: offset, end: min(limit, e.end), written: e.record}
	case found && e.start <= offset:
		return span{start: offset, end: min(limit, e.end), file: e.file, from: e.from + offset - e.offset}
	case found:
		limit = min(limit, e.start)
	}
	if offset >= s.base.Size {
		return span{start: offset, end: limit}
	}
	return span{start: offset, end: min(limit, s.base.Size), file: s.base, from: offset}
}
