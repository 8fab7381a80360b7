package carry

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"

	"github.com/caravanfs/caravanfs/internal/feature/folder/carry/record"
)

const (
	recordPath = workFolder + "/record"
	// nextRecordPath is written in full and then renamed. FAT may be left with
	// only this one, since its renames are not atomic.
	nextRecordPath = workFolder + "/record.new"
)

// A journal is a device's record, and keeps it durable.
type journal struct {
	*record.Record
	device *device
	extent record.Extent
	// misplaced says that the record is still at nextRecordPath.
	misplaced bool
}

// loadJournal fails with fs.ErrNotExist if nothing was ever carried onto d.
func loadJournal(d *device) (*journal, error) {
	j := &journal{device: d}
	err := j.load(recordPath)
	if j.misplaced = errors.Is(err, fs.ErrNotExist); j.misplaced {
		if err = j.load(nextRecordPath); errors.Is(err, record.ErrDamaged) {
			// The first record was never finished, so no file was written.
			err = fs.ErrNotExist
		}
	}
	return j, err
}

func (j *journal) load(at string) error {
	f, err := j.device.root.OpenFile(at, readFile, 0)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }()
	j.Record, j.extent, err = record.Read(f)
	return err
}

// newJournal prepares a record that start then stores.
func newJournal(d *device, header record.Header) (*journal, error) {
	_, _ = rand.Read(header.ID[:])
	// The record shows the tree's names, so it is no more public than the tree.
	err := d.mkdir(workFolder, d.info.Mode().Perm()|0o700)
	if errors.Is(err, fs.ErrExist) {
		err = nil
	}
	return &journal{Record: &record.Record{Header: header, Entries: map[string]record.Entry{}}, device: d}, err
}

// start stores the first record, in which all that the device holds is foreign.
func (j *journal) start(found *scan) error {
	for at, e := range found.files {
		j.Apply(record.Entry{Kind: record.File, Path: at, Origin: at, Foreign: true, Base: record.Version{Valid: true, Content: refOf(e)}})
	}
	return j.rewrite()
}

// put makes changes to the record, durably.
func (j *journal) put(changes ...record.Entry) error {
	if len(changes) == 0 {
		return nil
	}
	if j.extent.Torn || j.misplaced {
		if err := j.rewrite(); err != nil {
			return err
		}
	}
	var data []byte
	for _, e := range changes {
		data = e.Append(data)
	}
	if err := j.store(recordPath, os.O_APPEND, data); err != nil {
		j.extent.Torn = true
		return err
	}
	for _, e := range changes {
		j.Apply(e)
	}
	j.extent.Changes += len(changes)
	return nil
}

func (j *journal) store(at string, flags int, data []byte) error {
	return j.device.write(at, flags, 0o644, func(f *os.File) error {
		if _, err := f.Write(data); err != nil {
			return err
		}
		return f.Sync()
	})
}

// rewrite replaces the record by a snapshot of it.
func (j *journal) rewrite() error {
	if j.misplaced {
		if err := j.promote(); err != nil {
			return err
		}
	}
	if err := j.device.remove(nextRecordPath); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := j.store(nextRecordPath, os.O_CREATE|os.O_EXCL, j.Encode()); err != nil {
		_ = j.device.remove(nextRecordPath)
		return err
	}
	if err := j.promote(); err != nil {
		return err
	}
	j.extent = record.Extent{}
	return nil
}

func (j *journal) promote() error {
	if err := j.device.rename(nextRecordPath, recordPath); err != nil {
		return err
	}
	j.misplaced = false
	return j.device.sync([]string{workFolder, "."})
}

// tidy rewrites a record that is mostly changes.
func (j *journal) tidy() error {
	if j.extent.Changes <= len(j.Entries) {
		return nil
	}
	return j.rewrite()
}

func gone(at string) record.Entry { return record.Entry{Kind: record.Gone, Path: at} }
