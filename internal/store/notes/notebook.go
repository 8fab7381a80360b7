package notes

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"

	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/sys/atomicfile"
)

const (
	// labelName is the file that holds a notebook's Source. It is there only while
	// the notes are whole and on the disk, so a crash leaves a notebook with no label.
	labelName = "source"
	// segmentSize is small because each log sets room aside in proportion.
	segmentSize = 1 << 20
)

// A Notebook is the notes of one source, in a folder of a Drawer. One process has it open at a time.
type Notebook struct {
	// Source is what the label said, or else zero.
	Source Source
	dir    string
	lock   *flock.Flock
	log    *seglog.Log
	notes  table
}

// lockNotebook fails with ErrBusy if the notebook is open.
func lockNotebook(dir string) (*flock.Flock, error) {
	lock := flock.New(dir + ".lock")
	locked, err := lock.TryLock()
	if err == nil && !locked {
		err = ErrBusy
	}
	return lock, err
}

// removeNotebook deletes a notebook whose log is closed, and lets go of its lock.
func removeNotebook(dir string, lock *flock.Flock) error {
	err := errors.Join(unlabel(dir), os.RemoveAll(dir))
	// Some systems cannot remove an open file, and an empty one does no harm.
	_ = os.Remove(lock.Path())
	return errors.Join(err, lock.Unlock())
}

func openNotebook(dir string) (*Notebook, error) {
	lock, err := lockNotebook(dir)
	if err != nil {
		return nil, err
	}
	n := &Notebook{dir: dir, lock: lock}
	if err := n.openLog(); err != nil {
		_ = lock.Unlock()
		return nil, err
	}
	return n, nil
}

func (n *Notebook) openLog() error {
	disk, err := seglog.Dir(filepath.Join(n.dir, "log"))
	if err != nil {
		return err
	}
	options := seglog.Options{IndexPath: filepath.Join(n.dir, "index.db"), SegmentSize: segmentSize}
	n.log, err = seglog.Open(disk, options)
	if err != nil {
		return fmt.Errorf("%s: %w; remove that folder", n.dir, err)
	}
	n.notes = table{n.log, []byte{tableNotes}, decodeNote}
	return nil
}

// readLabel returns the zero Source if the label is missing or damaged.
func readLabel(dir string) (Source, error) {
	packed, err := os.ReadFile(filepath.Join(dir, labelName))
	if errors.Is(err, fs.ErrNotExist) {
		return Source{}, nil
	}
	if err != nil {
		return Source{}, err
	}
	source, err := DecodeSource(packed)
	if errors.Is(err, ErrNewer) {
		return Source{}, fmt.Errorf("%s: %w", dir, err)
	}
	if err != nil {
		return Source{}, nil
	}
	return source, nil
}

func unlabel(dir string) error {
	err := os.Remove(filepath.Join(dir, labelName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// Read is a Reader.
func (n *Notebook) Read(q Query) (Page, error) { return n.notes.read(q) }

// Write changes the notes. They count only once Label has followed.
func (n *Notebook) Write(entries []Entry) error {
	if n.Source != (Source{}) {
		if err := unlabel(n.dir); err != nil {
			return err
		}
		n.Source = Source{}
	}
	return n.log.Write(n.notes.changes(entries))
}

// Label declares that the notebook holds all the notes of a source.
func (n *Notebook) Label(source Source) error {
	if source == n.Source {
		return nil
	}
	if err := n.log.Sync(); err != nil {
		return err
	}
	n.Source = source
	return atomicfile.Write(filepath.Join(n.dir, labelName), source.Encode(), 0o600)
}

// Close keeps the notebook.
func (n *Notebook) Close() error { return errors.Join(n.log.Close(), n.lock.Unlock()) }

// Discard closes the notebook and deletes it.
func (n *Notebook) Discard() error {
	// Whether its last writes reach the disk no longer matters.
	_ = n.log.Close()
	return removeNotebook(n.dir, n.lock)
}
