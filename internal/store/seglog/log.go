package seglog

import (
	"bytes"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/index"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/segment"
)

// A Log is an open segment log. It is safe for concurrent use.
type Log struct {
	files        *segment.Files
	catalog      *segment.Catalog
	index        *index.Index
	intake       *intake
	checkpointer *checkpointer
	cleaner      *cleaner
	losses       *losses

	closed     atomic.Bool
	stop       chan struct{}
	background sync.WaitGroup
}

var _ kv.Store = (*Log)(nil)

// Get returns a key's value. A damaged blob gives kv.ErrDamaged until the key
// is written again or deleted, or its segment is cleaned.
func (l *Log) Get(key []byte) ([]byte, error) {
	var failed uint64
	for {
		rec, found, err := l.lookup(key)
		switch {
		case err != nil:
			return nil, err
		case !found:
			return nil, kv.ErrNotFound
		case rec.Kind == record.Put:
			return rec.Value, nil
		}
		value, err := l.files.ReadValue(&rec)
		// The cleaner may have moved the blob since the lookup.
		if err == nil || rec.Seq == failed {
			return value, err
		}
		failed = rec.Seq
	}
}

// Has reports whether key has a value, without reading a blob.
func (l *Log) Has(key []byte) (bool, error) {
	_, found, err := l.lookup(key)
	return found, err
}

func (l *Log) lookup(key []byte) (rec record.Record, found bool, err error) {
	err = l.read(func() (err error) {
		rec, found, err = l.index.Get(key)
		return err
	})
	return rec, found, err
}

// Scan implements kv.Store, and sees each batch whole or not at all. An empty
// to sets no limit.
func (l *Log) Scan(from, to []byte, visit func(key, value []byte) bool) error {
	var room [64]byte
	resume := room[:0] // just past the last key visited, should the index need a rebuild
	return l.read(func() error {
		if len(resume) > 0 {
			from = bytes.Clone(resume)
		}
		return l.index.Scan(from, to, func(rec *record.Record) bool {
			resume = append(append(resume[:0], rec.Key...), 0)
			return visit(rec.Key, rec.Value)
		})
	})
}

// read runs a query, and again after a rebuild if the index proves damaged.
func (l *Log) read(query func() error) error {
	for repairs := 0; !l.closed.Load(); repairs++ {
		rebuilds := l.index.Rebuilds()
		err := query()
		if !errors.Is(err, index.ErrDamaged) {
			return err
		}
		if repairs == maxRepairs {
			return errors.Join(err, kv.ErrDamaged)
		}
		if err := l.checkpointer.repair(rebuilds, err); err != nil {
			return err
		}
	}
	return ErrClosed
}

// Write implements kv.Store. On a full disk it fails with an error that wraps
// syscall.ENOSPC, but a batch that deletes and has no blob, or that has a Need, may use the reserve.
func (l *Log) Write(b *kv.Batch) error {
	if l.closed.Load() {
		return ErrClosed
	}
	return l.intake.write(b)
}

// Sync implements kv.Store. Once it has failed, so does every later Sync and
// Write.
func (l *Log) Sync() error { return l.intake.writer.Sync() }

// Checkpoint syncs the log and brings the index and Usage up to date, so that
// the next Open has nothing to replay.
func (l *Log) Checkpoint() error { return l.checkpointer.do(l.checkpointer.checkpoint) }

// Seal ends the open segment early, so that it can be cleaned, and so that an
// Open with no index need only read its summary.
func (l *Log) Seal() { l.intake.writer.Seal() }

// Usage returns the log's size, in constant time.
func (l *Log) Usage() Usage {
	size, live := l.catalog.Totals()
	return Usage{Disk: size, Live: live}
}

// Segments returns the sealed segments, oldest first.
func (l *Log) Segments() []Segment {
	var sealed []Segment
	for _, info := range l.catalog.All() {
		if info.Sealed {
			sealed = append(sealed, Segment{ID: info.ID, Size: info.Size, Live: info.Live})
		}
	}
	return sealed
}

// LiveBlobs visits the live blobs of a segment in the order written. visit may
// keep the key and use the log. A segment that is gone has no blobs.
func (l *Log) LiveBlobs(id uint64, visit func(key []byte, size int)) error {
	info, _ := l.catalog.Get(id)
	var blobs []*record.Record
	err := l.files.Read(id, func(r *record.Reader) error {
		return r.List(info.End, func(rec *record.Record) error {
			if rec.Kind == record.Blob {
				blobs = append(blobs, rec)
			}
			return nil
		})
	})
	if err != nil {
		return err
	}
	for _, blob := range blobs {
		newest, found, err := l.lookup(blob.Key)
		if err != nil {
			return err
		}
		if found && newest.Seq == blob.Seq {
			visit(blob.Key, int(blob.Length))
		}
	}
	return nil
}

// Clean copies the live records of sealed segments to the end of the log, and
// removes the segments. It skips those that are gone already.
func (l *Log) Clean(ids ...uint64) error { return l.cleaner.clean(ids) }

// Compact cleans the sealed segments that are at least half dead. If there are
// none, it writes nothing.
func (l *Log) Compact() error { return l.cleaner.compact() }

// Damaged returns the keys of the damaged records that have been dropped since
// Open began. A nil stands for one or more whose keys are unknown.
func (l *Log) Damaged() [][]byte { return l.losses.list() }

// Close takes a checkpoint and releases the files, also if it fails.
func (l *Log) Close() error {
	if l.closed.Swap(true) {
		return nil
	}
	l.intake.close()
	close(l.stop)
	l.background.Wait()
	err := l.checkpointer.close()
	l.intake.writer.Close()
	l.files.Close()
	return err
}
