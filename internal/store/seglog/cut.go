package seglog

import (
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/checkpoint"
)

// An Extent is the start of a segment's file, up to the end of a batch. Those bytes never change.
type Extent struct {
	ID     uint64
	Length int64
}

// A Cut is a state of the log between two batches. Its extents and a
// checkpoint, placed on an empty disk, open as a log in just that state.
type Cut struct {
	// Seq is the number of the last record.
	Seq      uint64
	Segments []Extent
	// Next is the segment that is being written. Earlier ones do not grow.
	Next uint64
	// A checkpoint also serves later cuts of the open log that have the same Cleanings.
	Checkpoint []byte
	Cleanings  int
}

// Seq returns the number of the last record written.
func (l *Log) Seq() uint64 { return l.intake.writer.Position().Seq }

// Extents returns those of all segments, oldest first. They may not be synced yet.
func (l *Log) Extents() (extents []Extent) {
	for _, info := range l.catalog.All() {
		if info.End > 0 {
			extents = append(extents, Extent{info.ID, info.End})
		}
	}
	return extents
}

// Cut syncs the log and returns its state. Whoever copies that must sync each
// file once more, for its last mark, and keep the cleaner from removing it.
func (l *Log) Cut(withCheckpoint bool) (cut Cut, err error) {
	cp := l.checkpointer
	if err := cp.do(func() error {
		if cut.Cleanings = cp.cleanings; withCheckpoint {
			if err := cp.settle(); err != nil {
				return err
			}
			cut.Checkpoint = cp.saved.Export(cp.table)
		}
		l.intake.mu.Lock()
		defer l.intake.mu.Unlock()
		end := l.intake.writer.Position()
		cut.Seq, cut.Next, cut.Segments = end.Seq, end.Segment, l.Extents()
		return nil
	}); err != nil {
		return cut, err
	}
	return cut, l.Sync()
}

// Locate returns where in which segment the record with a key's value lies.
func (l *Log) Locate(key []byte) (id uint64, start, end int64, err error) {
	rec, found, err := l.lookup(key)
	if err == nil && !found {
		err = kv.ErrNotFound
	}
	return rec.Segment, rec.Offset, rec.End(), err
}

// PlaceCheckpoint writes a Cut's checkpoint to the disk that has its extents.
func PlaceCheckpoint(d Disk, data []byte) error { return checkpoint.Import(d, data) }

// Identify returns the random number that tells the log on a disk from all others,
// or zero if it has no sound checkpoint.
func Identify(d Disk) (uint64, error) {
	files, _, err := checkpoint.Load(d)
	if err != nil {
		return 0, err
	}
	return uint64(files.Log), nil
}
