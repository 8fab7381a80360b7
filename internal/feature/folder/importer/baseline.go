package importer

import (
	"errors"
	"path/filepath"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/notes"
)

// lostExportLife is how long the notes of an export are kept if its folder is no longer at its path.
// The folder may have been deleted, but also moved or unplugged.
const lostExportLife = 90 * 24 * time.Hour

// A Baseline takes notes of an export, so that importing its folder applies only what has been changed
// there. They stay in the user's drawer until that import, so an export needs no right to write.
// It is safe for concurrent use. Its first error sticks, and Finish returns it.
type Baseline struct {
	top    string
	source notes.Source

	mu       sync.Mutex
	notebook *notes.Notebook
	entries  []notes.Entry
	err      error
}

// NewBaseline starts the notes of an export to a folder that exists. At is the volume's latest position.
func NewBaseline(drawer notes.Drawer, at volume.Position, folder string) *Baseline {
	top, err := topOf(folder)
	if err != nil {
		return &Baseline{err: err}
	}
	if drawer.Dir == "" {
		return &Baseline{err: errors.New("the user has no home folder; set XDG_STATE_HOME")}
	}
	b := &Baseline{top: top.path, source: notes.Source{ID: notes.NewSourceID(), Position: at, Folder: top.folder()}}
	drawer.Tidy(func(old notes.Source, written time.Time) bool { return isSpentExport(old, written, top) })
	b.notebook, b.err = drawer.Open(b.source)
	return b
}

// isSpentExport reports whether an earlier export's folder has been emptied for this one, or is long gone.
func isSpentExport(old notes.Source, written time.Time, top *item) bool {
	if old.Edition != 0 || old.Folder.Machine != thisMachine() {
		return false
	}
	if top.likeness(old.Folder) == certain {
		return true
	}
	if time.Since(written) < lostExportLife {
		return false
	}
	there, err := topOf(old.Folder.Path)
	return err != nil || there.likeness(old.Folder) != certain
}

// Add notes that the export has finished writing a node at a path from its top, under a name in the
// volume's folder dir. It notes what the disk has kept, so that a lost owner or mode counts as no change.
func (b *Baseline) Add(path string, dir volume.ID, node *volume.Node) {
	it := &item{path: filepath.Join(b.top, path), link: volume.Link{Dir: dir.Present(), Name: filepath.Base(path)}}
	if path == "." {
		it.link = notes.Top
	}
	if b.top == "" || it.stat() != nil {
		// Nor can an import read it.
		return
	}
	it.values.Content = node.Content
	note := it.note(node.ID.Present())
	note.Shared = len(node.Links) > 1
	note.Exported = node.Kind == volume.Dir
	if node.Kind == volume.File && !roughlyEqual(it.values.Mtime, node.Mtime) {
		// Someone may have written to it already. With no stamp, the import reads it.
		note.Stamp = notes.Stamp{}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.entries = append(b.entries, notes.Entry{Link: it.link, Note: note})
	if len(b.entries) == batchSize {
		b.flush()
	}
}

// roughlyEqual allows for FAT, which rounds a time to two seconds.
func roughlyEqual(a, b volume.Time) bool { return a.Time().Sub(b.Time()).Abs() <= 2*time.Second }

func (b *Baseline) flush() {
	if b.err == nil {
		b.err = b.notebook.Write(b.entries)
	}
	b.entries = nil
}

// Finish keeps the notes, or says why there are none.
func (b *Baseline) Finish() error {
	b.flush()
	if b.err == nil {
		b.err = b.notebook.Label(b.source)
	}
	if b.err != nil {
		b.Abandon()
		return b.err
	}
	return b.notebook.Close()
}

// Abandon is for an export that has failed, instead of Finish.
func (b *Baseline) Abandon() {
	if b.notebook != nil {
		// The next export or import clears away whatever is left.
		_ = b.notebook.Discard()
	}
}
