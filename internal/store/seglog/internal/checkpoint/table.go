// Package checkpoint keeps the table of which records were live at a position
// of the log, and stores it in two alternating files.
package checkpoint

import (
	"maps"
	"slices"

	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/segment"
)

// A Token is a checkpoint's random name, by which an index says what it holds.
// Zero names none.
type Token uint64

// A Table says which records are live at a position. It is for one goroutine
// at a time.
type Table struct {
	Position record.Position
	// Token names the table as last saved.
	Token Token
	// Base is the token that the index had then.
	Base Token

	segments map[uint64]*entry
	// saves counts the saves to either file, and so tells which is newer.
	saves   uint64
	unsaved bool
}

type entry struct {
	segment.Info
	live    []byte // a bit for each record from First on
	changed uint64 // the first save that has the entry as it is now
}

// NewTable returns the table of an empty log.
func NewTable() *Table {
	return &Table{Position: record.Position{Segment: 1}, segments: map[uint64]*entry{}, unsaved: true}
}

// Unsaved reports whether the table has changed since it was saved.
func (t *Table) Unsaved() bool { return t.unsaved }

// Segments describes the segments, oldest first.
func (t *Table) Segments() []segment.Info {
	infos := make([]segment.Info, 0, len(t.segments))
	for _, id := range slices.Sorted(maps.Keys(t.segments)) {
		infos = append(infos, t.segments[id].Info)
	}
	return infos
}

// Advance moves the table to a position at which the given segments exist.
// The caller then says which records were born and died on the way.
func (t *Table) Advance(to record.Position, segments []segment.Info) {
	t.unsaved = t.unsaved || to.Seq != t.Position.Seq || to.Segment != t.Position.Segment
	t.Position = to
	for _, info := range segments {
		e := t.segments[info.ID]
		if e == nil {
			e = &entry{}
			t.segments[info.ID] = e
		}
		if info.Live = e.Live; e.Info != info {
			e.Info, e.changed = info, t.saves+1
			// The mark that a checkpoint's own sync leaves is not worth another.
			t.unsaved = t.unsaved || info.Sealed
		}
	}
}

// Forget drops a segment whose file is gone.
func (t *Table) Forget(id uint64) { delete(t.segments, id) }

// LiveBytes returns the size of a segment's live records.
func (t *Table) LiveBytes(id uint64) int64 {
	if e := t.segments[id]; e != nil {
		return e.Live
	}
	return 0
}

// locate returns the segment and number of a record's bit, if it can have one.
func (t *Table) locate(rec *record.Record) (*entry, uint64) {
	e := t.segments[rec.Segment]
	if e == nil || rec.Seq < e.First || rec.Seq-e.First > uint64(e.End/record.HeadSize) {
		return nil, 0
	}
	return e, rec.Seq - e.First
}

// IsLive reports whether a record holds its key's value.
func (t *Table) IsLive(rec *record.Record) bool {
	e, bit := t.locate(rec)
	return e != nil && bit/8 < uint64(len(e.live)) && e.live[bit/8]&(1<<(bit%8)) != 0
}

// SetLive notes a record's birth or death, and reports whether that was news.
func (t *Table) SetLive(rec *record.Record, live bool) bool {
	e, bit := t.locate(rec)
	if e == nil || t.IsLive(rec) == live {
		return false
	}
	if missing := int(bit/8) + 1 - len(e.live); missing > 0 {
		e.live = append(e.live, make([]byte, missing)...)
	}
	e.live[bit/8] ^= 1 << (bit % 8)
	if live {
		e.Live += rec.Size()
	} else {
		e.Live -= rec.Size()
	}
	e.changed, t.unsaved = t.saves+1, true
	return true
}

// KeepOnly declares a segment's records dead, but for the given live ones.
func (t *Table) KeepOnly(id uint64, survivors []*record.Record) {
	if e := t.segments[id]; e != nil {
		e.live, e.Live, e.changed, t.unsaved = nil, 0, t.saves+1, true
	}
	for _, rec := range survivors {
		t.SetLive(rec, true)
	}
}
