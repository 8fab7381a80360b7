// Package segment keeps a log's segment files: it appends to them, syncs and
// seals them, and finds where they end after a crash. It knows nothing of the
// index.
package segment

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog/disk"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
)

const (
	suffix = ".seg"
	// maxOpen is the number of open files past which idle ones are closed.
	maxOpen = 64
)

// ErrClosed says that the log has been closed.
var ErrClosed = errors.New("the segment log is closed")

// Name returns the name of a segment's file.
func Name(id uint64) string { return fmt.Sprintf("%016x%s", id, suffix) }

// List returns the segments on a disk, oldest first.
func List(d disk.Disk) ([]uint64, error) {
	names, err := d.List()
	var ids []uint64
	for _, name := range names {
		if id, err := strconv.ParseUint(strings.TrimSuffix(name, suffix), 16, 63); err == nil && Name(id) == name {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids, err
}

// Owner returns the log that a segment's preamble names. It fails with
// kv.ErrDamaged if the preamble is not sound.
func Owner(d disk.Disk, id uint64) (record.LogID, error) {
	file, err := d.Open(Name(id))
	if err != nil {
		return 0, err
	}
	defer func() { _ = file.Close() }()
	preamble := make([]byte, record.PreambleSize)
	if _, err := file.ReadAt(preamble, 0); err != nil && !errors.Is(err, io.EOF) {
		return 0, err
	}
	return record.SegmentFormat.Parse(Name(id), preamble)
}

// Files shares a bounded number of open segment files among goroutines.
type Files struct {
	disk disk.Disk
	log  record.LogID

	mu       sync.Mutex
	released sync.Cond
	open     map[uint64]*handle // nil once closed
	clock    uint64
}

type handle struct {
	disk.File
	id       uint64
	users    int
	lastUsed uint64
}

// NewFiles gives access to the segments of one log.
func NewFiles(d disk.Disk, log record.LogID) *Files {
	f := &Files{disk: d, log: log, open: map[uint64]*handle{}}
	f.released.L = &f.mu
	return f
}

// acquire opens a segment if need be, and keeps it open until release.
func (f *Files) acquire(id uint64) (*handle, error) { return f.acquireBy(f.disk.Open, id) }

func (f *Files) acquireBy(open func(string) (disk.File, error), id uint64) (*handle, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.open == nil {
		return nil, ErrClosed
	}
	h := f.open[id]
	if h == nil {
		f.closeIdle()
		file, err := open(Name(id))
		if err != nil {
			return nil, err
		}
		h = &handle{File: file, id: id}
		f.open[id] = h
	}
	f.clock++
	h.users, h.lastUsed = h.users+1, f.clock
	return h, nil
}

func (f *Files) retain(h *handle) {
	f.mu.Lock()
	defer f.mu.Unlock()
	h.users++
}

func (f *Files) release(h *handle) {
	f.mu.Lock()
	defer f.mu.Unlock()
	h.users--
	f.released.Broadcast()
}

func (f *Files) closeIdle() {
	for len(f.open) >= maxOpen {
		var oldest *handle
		for _, h := range f.open {
			if h.users == 0 && (oldest == nil || h.lastUsed < oldest.lastUsed) {
				oldest = h
			}
		}
		if oldest == nil {
			return
		}
		f.closeWhenIdle(oldest.id)
	}
}

func (f *Files) closeWhenIdle(id uint64) {
	for f.open[id] != nil && f.open[id].users > 0 {
		f.released.Wait()
	}
	if h := f.open[id]; h != nil {
		_ = h.Close() // an idle file has no unsynced writes that matter
		delete(f.open, id)
	}
}

// ReadValue returns a record's checked value.
func (f *Files) ReadValue(rec *record.Record) ([]byte, error) {
	h, err := f.acquire(rec.Segment)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is missing: %w", Name(rec.Segment), kv.ErrDamaged)
	} else if err != nil {
		return nil, err
	}
	defer f.release(h)
	return record.ReadValue(h, rec)
}

// Read lends a reader of one segment. A missing segment reads as empty.
func (f *Files) Read(id uint64, use func(*record.Reader) error) error {
	h, err := f.acquire(id)
	if errors.Is(err, fs.ErrNotExist) {
		return use(record.NewReader(strings.NewReader(""), 0, f.log, id))
	} else if err != nil {
		return err
	}
	defer f.release(h)
	size, err := h.Size()
	if err != nil {
		return err
	}
	return use(record.NewReader(h, size, f.log, id))
}

// Size returns the size of a segment's file.
func (f *Files) Size(id uint64) (int64, error) {
	h, err := f.acquire(id)
	if err != nil {
		return 0, err
	}
	defer f.release(h)
	return h.Size()
}

// Remove deletes a segment, once no one is reading it.
func (f *Files) Remove(id uint64) error {
	f.mu.Lock()
	f.closeWhenIdle(id)
	f.mu.Unlock()
	// Freeing a file's blocks is too slow to do under the readers' lock.
	if err := f.disk.Remove(Name(id)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.closeWhenIdle(id) // a late reader may have opened it again
	return nil
}

// Close waits for the readers and closes all files.
func (f *Files) Close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	for len(f.open) > 0 {
		for id := range f.open {
			f.closeWhenIdle(id)
		}
	}
	f.open = nil
}
