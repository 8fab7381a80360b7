package notes

import (
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

// A Drawer is one user's notebooks on one volume. Each is in Dir/volume-IDENTITY/SOURCE.
type Drawer struct {
	// Dir is shared by the drawers of all volumes.
	Dir string
	// Volume is the volume's identity.
	Volume []byte
}

func (d Drawer) path() string { return filepath.Join(d.Dir, "volume-"+hex.EncodeToString(d.Volume)) }

func (d Drawer) pathOf(id SourceID) string { return filepath.Join(d.path(), hex.EncodeToString(id[:])) }

// folders returns those of all the notebooks, with a label or without.
func (d Drawer) folders() ([]string, error) {
	entries, err := os.ReadDir(d.path())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var folders []string
	for _, entry := range entries {
		if entry.IsDir() {
			folders = append(folders, filepath.Join(d.path(), entry.Name()))
		}
	}
	return folders, err
}

// Sources lists those of which the drawer has whole notes.
func (d Drawer) Sources() ([]Source, error) {
	folders, err := d.folders()
	if err != nil {
		return nil, err
	}
	var sources []Source
	for _, dir := range folders {
		source, err := readLabel(dir)
		if err != nil {
			return nil, err
		}
		if source != (Source{}) {
			sources = append(sources, source)
		}
	}
	return sources, nil
}

// Open returns the notebook of a source if it has that edition. Otherwise it returns
// an empty one with no label. It fails with ErrBusy if the notebook is open.
func (d Drawer) Open(source Source) (*Notebook, error) {
	if err := os.MkdirAll(d.path(), 0o700); err != nil {
		return nil, err
	}
	dir := d.pathOf(source.ID)
	lock, err := lockNotebook(dir)
	if err != nil {
		return nil, err
	}
	n := &Notebook{dir: dir, lock: lock}
	n.Source, err = readLabel(dir)
	if err == nil && n.Source != source {
		n.Source = Source{}
		err = errors.Join(unlabel(dir), os.RemoveAll(dir))
	}
	if err == nil {
		err = n.openLog()
	}
	if err != nil {
		_ = lock.Unlock()
		return nil, err
	}
	return n, nil
}

// Tidy deletes the notebooks that a crash has left, and those that useless picks by their source
// and the time of their label. It passes over any that is open, and any that it cannot read or delete.
func (d Drawer) Tidy(useless func(Source, time.Time) bool) {
	folders, _ := d.folders()
	for _, dir := range folders {
		// Whoever opens a notebook meanwhile is turned away, so lock only those that are to go.
		if !isUseless(dir, useless) {
			continue
		}
		lock, err := lockNotebook(dir)
		if err != nil {
			continue
		}
		if isUseless(dir, useless) {
			_ = removeNotebook(dir, lock)
		} else {
			_ = lock.Unlock()
		}
	}
}

func isUseless(dir string, useless func(Source, time.Time) bool) bool {
	source, err := readLabel(dir)
	if err != nil {
		return false
	}
	if source == (Source{}) {
		return true
	}
	label, err := os.Stat(filepath.Join(dir, labelName))
	return err == nil && useless(source, label.ModTime())
}
