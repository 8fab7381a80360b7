package index

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/caravanfs/caravanfs/internal/store/seglog/disk"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
)

const (
	lockTimeout = time.Second
	// A smallFile may stay mapped, which saves faults.
	smallFile = 32 << 20
)

// A file is the bbolt file. It takes any number of readers and one writer.
type file struct {
	db     *bolt.DB
	raw    *os.File // bbolt's descriptor
	wedged bool     // bbolt panicked, and may still hold its locks

	mu       sync.Mutex
	current  *version
	previous *version
}

// openFile opens an existing index. It fails with ErrDamaged if that should be
// replaced.
func openFile(path string) (*file, error) {
	f := &file{}
	err := f.guard(func() error {
		if err := f.openBolt(path); err != nil {
			return err
		}
		return f.db.View(func(tx *bolt.Tx) error {
			t, err := f.openTree(tx.ID())
			if err == nil {
				f.current, err = readVersion(path, t.forReaders(), tx.ID())
			}
			return err
		})
	})
	if err != nil {
		f.close()
		return nil, err
	}
	return f, nil
}

// createFile replaces whatever is at path with an empty index.
func createFile(path string, log record.LogID) (*file, error) {
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	f := &file{}
	err := f.guard(func() error { return f.openBolt(path) })
	if err == nil {
		e, first := &edit{}, &version{log: log}
		e.put(block{})
		e.finish(nil, first)
		err = f.commit(e, first)
	}
	if err != nil {
		f.close()
		return nil, err
	}
	return f, nil
}

func (f *file) openBolt(path string) (err error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	f.db, err = bolt.Open(path, 0o600, &bolt.Options{
		Timeout: lockTimeout, PageSize: pageSize, FreelistType: bolt.FreelistMapType, NoStatistics: true,
		OpenFile: func(name string, flags int, mode os.FileMode) (_ *os.File, err error) {
			if f.raw, err = os.OpenFile(name, flags, mode); err == nil {
				if err = checkFreeCount(f.raw); err != nil {
					_ = f.raw.Close()
					return nil, err
				}
			}
			return f.raw, err
		},
	})
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return fmt.Errorf("%s is in use; stop the other process first", path)
	case err != nil && f.raw != nil && !disk.IsFull(err):
		return damaged("%v", err)
	case err == nil:
		f.db.AllocSize = 1 << 20
	}
	return err
}

func (f *file) openTree(txid int) (*tree, error) {
	info, err := f.raw.Stat()
	if err != nil {
		return nil, err
	}
	return openTree(f.raw, info.Size(), txid)
}

// guard turns bbolt's panics and memory faults into ErrDamaged.
func (f *file) guard(call func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			f.wedged, err = true, damaged("%v", cause)
		}
	}()
	return call()
}

// cursor returns a cursor on the newest version.
func (f *file) cursor() *cursor {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.current.readers.Add(1)
	return newCursor(f.current)
}

// write stores sorted changes in as many transactions as bounded memory needs.
// The last one sets the stamp.
func (f *file) write(changes []*record.Record, stamp Stamp) error {
	for {
		old := f.current
		e := newEdit(f.cursor())
		rest, err := e.apply(changes)
		e.cursor.close()
		if err != nil {
			return err
		}
		next := &version{log: old.log, stamp: stamp}
		if len(rest) > 0 {
			next.stamp.Position = old.stamp.Position
			if old.stamp.Token == 0 {
				next.stamp.Token = 0 // a file being rebuilt is of no use until it is whole
			}
		}
		e.finish(old.sums, next)
		if err := f.checkPages(e); err != nil {
			return err
		}
		if err := f.commit(e, next); err != nil || len(rest) == 0 {
			return err
		}
		changes = rest
	}
}

func (f *file) checkPages(e *edit) error {
	t, err := f.openTree(f.current.txid)
	if err != nil {
		return err
	}
	if t.root != f.current.tree.root {
		return damaged("its root has moved")
	}
	return e.checkPages(t)
}

// commit fails with ErrDamaged or for lack of room.
func (f *file) commit(e *edit, next *version) error {
	// bbolt does not know of our readers, and may now reuse the pages that the
	// last transaction freed.
	if f.previous != nil {
		f.previous.readers.Wait()
	}
	err := f.guard(func() error {
		return f.db.Update(func(tx *bolt.Tx) error {
			if next.txid = tx.ID(); f.current != nil && next.txid != f.current.txid+1 {
				return errors.New("it has lost a transaction")
			}
			return e.store(tx)
		})
	})
	if err == nil {
		next.tree, err = f.openTree(next.txid)
	}
	if errors.Is(err, ErrDamaged) || disk.IsFull(err) {
		return err
	} else if err != nil {
		return damaged("%v", err)
	}
	if size := next.tree.forReaders().limit * pageSize; size > smallFile {
		// bbolt maps at least the pages that are in use.
		releasePages(f.db, size)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.previous, f.current = f.current, next
	return nil
}

func (e *edit) store(tx *bolt.Tx) error {
	bucket, err := tx.CreateBucketIfNotExists(bucketName)
	if err != nil {
		return err
	}
	bucket.FillPercent = 0.9
	for _, w := range e.writes {
		if w.value == nil {
			err = bucket.Delete(w.key)
		} else {
			err = bucket.Put(w.key, w.value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// close waits for the readers. Every commit was synced, so it cannot lose data.
func (f *file) close() {
	for _, v := range []*version{f.previous, f.current} {
		if v != nil {
			v.readers.Wait()
		}
	}
	switch {
	case f.db != nil && !f.wedged:
		_ = f.db.Close()
	case f.db != nil:
		_ = f.raw.Close()
		go func() { _ = f.db.Close() }() // it may never get its locks
	case f.raw != nil:
		_ = f.raw.Close()
	}
}
