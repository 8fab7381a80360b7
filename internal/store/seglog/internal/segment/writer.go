package segment

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/caravanfs/caravanfs/internal/store/seglog/disk"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
)

const (
	// flushEvery is how many bytes are appended between hints to write back.
	flushEvery = 4 << 20
	// maxUnsynced bounds the files that are held open for the next sync.
	maxUnsynced = 64
	// Segments double only when the log would fill fewestSegments of the new size.
	fewestSegments = 32
)

// A Writer appends batches to the newest segment, and syncs them.
type Writer struct {
	files   *Files
	catalog *Catalog
	reserve *Reserve
	wake    chan struct{} // asks the sealer for a round

	syncing sync.Mutex // held across fsync, and taken before mu

	mu          sync.Mutex
	segmentSize int64 // may double up to largest
	largest     int64
	next        record.Position
	active      *handle // of next.Segment, or nil until it is needed
	attempt     uint16
	durable     uint64 // the last record that is synced
	unsynced    []*handle
	newNames    bool // the folder needs a sync
	unflushed   int64
	padding     padding
	failure     error // once set, nothing more is written or synced
}

// Position returns the end of the log.
func (w *Writer) Position() record.Position {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.next
}

// Append writes a batch, with one write unless the disk is full, and fills in its records' places.
func (w *Writer) Append(batch *record.Batch, claim Claim) error {
	if w.crowded() {
		if err := w.sync(true); err != nil {
			return err
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.failure != nil {
		return w.failure
	}
	if w.next.Offset > record.PreambleSize && w.next.Offset+batch.Size() > w.segmentSize {
		w.seal()
		w.widen()
	}
	err := w.write(batch, claim)
	// Only sealed segments can be cleaned, and this one may hold all the garbage.
	if err != nil && claim == Ordinary && disk.IsFull(err) && w.next.Offset > min(w.reserve.part.Load(), w.segmentSize/8) {
		w.seal()
	}
	return err
}

// GrowTo lets segments double up to a size, as the log grows.
func (w *Writer) GrowTo(largest int64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.largest = largest
	w.widen()
}

// widen doubles the reserve first, so that a full disk always has room to clean a segment.
func (w *Writer) widen() {
	total, _ := w.catalog.Totals()
	for 2*w.segmentSize <= min(w.largest, total/fewestSegments) && w.reserve.double() {
		w.segmentSize *= 2
	}
}

func (w *Writer) crowded() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.unsynced) >= maxUnsynced
}

func (w *Writer) write(batch *record.Batch, claim Claim) error {
	data := batch.Place(w.files.log, w.next, w.attempt)
	tried, written := false, 0
	// What has been written stays between the tries, or another program could take its room too.
	err := w.reserve.Spend(claim, func() (int, error) {
		if written == len(data) {
			return 0, errors.New("a write failed after its last byte")
		}
		if err := w.activate(); err != nil {
			return 0, err
		}
		n, err := w.active.WriteAt(data[written:], w.next.Offset+int64(written))
		tried, written = true, written+n
		return len(data) - written, err
	})
	if err != nil && tried {
		w.attempt++
		w.padding.end = 0
		// A batch that may be on disk whole must not share its numbers with another.
		if w.active.Truncate(w.next.Offset) != nil || written == len(data) {
			w.fail("a write", err)
		}
	}
	if err != nil {
		return err
	}
	first := w.next.Seq + 1
	w.next.Seq += uint64(len(batch.Records))
	w.advance(len(data), first)
	if w.unflushed += int64(len(data)); w.unflushed >= flushEvery {
		w.unflushed = 0
		w.wakeSealer()
	}
	return nil
}

// activate makes the newest segment ready for a write.
func (w *Writer) activate() error {
	if w.active == nil {
		created, err := w.files.acquireBy(w.files.disk.Create, w.next.Segment)
		if err != nil {
			return err
		}
		w.active, w.newNames = created, true
		w.catalog.Add(Info{ID: created.id})
	}
	w.needsSync(w.active)
	return nil
}

// advance counts bytes written to the active segment, from record first on.
func (w *Writer) advance(bytes int, first uint64) {
	w.next.Offset += int64(bytes)
	w.catalog.update(w.next.Segment, func(info *Info) {
		info.First, info.End, info.Size = cmp.Or(info.First, first), w.next.Offset, w.next.Offset
	})
}

// Seal ends the newest segment, unless nothing has been written to it.
func (w *Writer) Seal() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.active != nil && w.next.Offset > record.PreambleSize && w.failure == nil {
		w.seal()
	}
}

func (w *Writer) seal() {
	w.unpad()
	w.catalog.update(w.next.Segment, func(info *Info) { info.Sealed = true })
	w.files.release(w.active)
	w.active, w.next.Segment, w.next.Offset = nil, w.next.Segment+1, 0
	w.wakeSealer()
}

func (w *Writer) wakeSealer() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

// needsSync keeps a file open until it is synced: a write-back error may never
// be reported through a descriptor opened later.
func (w *Writer) needsSync(h *handle) {
	if !slices.Contains(w.unsynced, h) {
		w.files.retain(h)
		w.unsynced = append(w.unsynced, h)
	}
}

func (w *Writer) fail(what string, err error) {
	if w.failure == nil {
		w.failure = fmt.Errorf("the segment log is read-only since %s failed; check the disk and restart: %w", what, err)
	}
}

// Sync makes all batches appended so far survive a power cut. Callers that
// arrive during one fsync share the next.
func (w *Writer) Sync() error { return w.sync(false) }

// SyncAll is Sync, and also covers the marks and summaries written so far.
func (w *Writer) SyncAll() error { return w.sync(true) }

// sync, if thorough, also syncs files in which no batch is waiting.
func (w *Writer) sync(thorough bool) error {
	target := w.Position().Seq
	if done, err := w.synced(target); err != nil || done && !thorough {
		return err
	}
	w.syncing.Lock()
	defer w.syncing.Unlock()
	if done, err := w.synced(target); err != nil || done && !thorough {
		return err
	}

	w.mu.Lock()
	files, newNames, upTo := w.unsynced, w.newNames, w.next.Seq
	w.unsynced, w.newNames = nil, false
	w.mu.Unlock()

	var err error
	for _, h := range files {
		if err == nil {
			err = h.Sync()
		}
		w.files.release(h)
	}
	if err == nil && newNames {
		err = w.files.disk.Sync()
	}

	w.mu.Lock()
	defer w.mu.Unlock()
	if err != nil {
		// The kernel may have dropped the pages, and would call a retry a success.
		w.fail("a sync", err)
		return w.failure
	}
	if upTo > w.durable {
		w.durable = upTo
		w.writeMark()
		w.pad()
	}
	return nil
}

func (w *Writer) synced(seq uint64) (bool, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.durable >= seq, w.failure
}

// writeMark lets recovery tell damage in synced records from a torn tail.
// No batch depends on the mark, so it waits for a later sync and may fail.
func (w *Writer) writeMark() {
	if w.active == nil || w.next.Offset == 0 || w.failure != nil {
		return
	}
	at := w.next
	at.Seq = w.durable
	if n, err := w.active.WriteAt(record.EncodeMark(w.files.log, at), at.Offset); err == nil {
		w.needsSync(w.active)
		w.advance(n, 0)
	}
}

// Close lets go of the files, without syncing them.
func (w *Writer) Close() {
	w.syncing.Lock()
	defer w.syncing.Unlock()
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.active != nil {
		w.files.release(w.active)
	}
	for _, h := range w.unsynced {
		w.files.release(h)
	}
	w.active, w.unsynced, w.failure = nil, nil, ErrClosed
}
