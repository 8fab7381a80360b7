package index

import (
	"errors"
	"io/fs"
	"os"

	"github.com/caravanfs/caravanfs/internal/store/seglog/disk"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
)

// rebuildWeight bounds the records that a rebuild holds in memory.
const rebuildWeight = 32 << 20

func (x *Index) openFile() (err error) {
	if x.path == "" {
		return nil
	}
	if _, err := os.Stat(x.path); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	x.file, err = openFile(x.path)
	if errors.Is(err, ErrDamaged) || disk.IsFull(err) {
		x.logger.Warn("replacing the index", "path", x.path, "error", err)
		return nil
	}
	return err
}

// Stamp says what the file holds. It is zero if there is no whole file.
func (x *Index) Stamp() Stamp {
	if x.file == nil || x.file.current.log != x.log {
		return Stamp{}
	}
	return x.file.current.stamp
}

// InMemory reports whether the index has no file.
func (x *Index) InMemory() bool { return x.file == nil }

// Freeze sets the recent changes aside for Settle.
func (x *Index) Freeze() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.frozen, x.active = x.active, newMemtable()
}

// Settle reports the values that the frozen changes replace and those that they
// bring, and moves the changes down a layer. If it fails it has done neither.
func (x *Index) Settle(setLive func(rec *record.Record, live bool)) error {
	if x.unusable {
		return ErrDamaged
	}
	changes := x.frozen.Items()
	if setLive != nil {
		replaced, err := x.replacedBy(changes)
		if err != nil {
			return err
		}
		for i := range replaced {
			setLive(&replaced[i], false)
		}
		for _, rec := range changes {
			if rec.HasValue() {
				setLive(rec, true)
			}
		}
	}
	settled := x.frozen
	if x.file == nil || x.settled.Len() > 0 {
		settled = x.settled.Copy()
		for _, rec := range changes {
			if x.file == nil && !rec.HasValue() {
				settled.Delete(rec)
			} else {
				settled.Set(rec)
			}
		}
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	x.settled, x.frozen = settled, newMemtable()
	return nil
}

func (x *Index) replacedBy(changes []*record.Record) (replaced []record.Record, err error) {
	var c *cursor
	if x.file != nil {
		c = x.file.cursor()
		defer c.close()
	}
	for _, change := range changes {
		var old record.Record
		if settled, ok := x.settled.Get(change); ok {
			old = *settled
		} else if c != nil {
			if old, _, err = c.find(change.Key); err != nil {
				return nil, err
			}
		}
		if old.HasValue() {
			old.Value = nil // it may lie in the cursor's buffer
			replaced = append(replaced, old)
		}
	}
	return replaced, nil
}

// Store moves the settled changes to the file, if there is one. If it fails,
// with ErrDamaged or for lack of room, they stay in memory.
func (x *Index) Store(stamp Stamp) error {
	if x.file == nil || x.Stamp() == stamp && x.settled.Len() == 0 {
		return nil
	}
	if err := x.file.write(x.settled.Items(), stamp); err != nil {
		return err
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	x.settled = newMemtable()
	return nil
}

// Rebuild replaces the file and the settled changes with the records that list
// gives. Until it succeeds, readers get ErrDamaged. What cannot be written to a
// new file is kept in memory.
func (x *Index) Rebuild(list func(add func(*record.Record)) error) error {
	x.Close()
	var f *file
	var failure error
	if x.path != "" {
		f, failure = createFile(x.path, x.log)
	}
	settled, weight := newMemtable(), int64(0)
	err := list(func(rec *record.Record) {
		settled.Set(rec)
		if weight += Weight(rec); weight < rebuildWeight || f == nil || failure != nil {
			return
		}
		if failure = f.write(settled.Items(), Stamp{}); failure == nil {
			settled, weight = newMemtable(), 0
		}
	})
	if failure != nil {
		x.logger.Warn("cannot write the index; keeping it in memory", "path", x.path, "error", failure)
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	x.file, x.settled = f, settled
	if err == nil {
		x.unusable = false
		x.rebuilds++
	}
	return err
}

// Close waits for the readers and closes the file.
func (x *Index) Close() {
	x.mu.Lock()
	f := x.file
	x.file, x.settled, x.unusable = nil, newMemtable(), true
	x.mu.Unlock()
	if f != nil {
		f.close()
	}
}
