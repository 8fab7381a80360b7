package importer

import (
	"cmp"
	"context"
	"path/filepath"
	"slices"

	"github.com/caravanfs/caravanfs/internal/store/notes"
)

// A candidate is a set of notes that may be those of the folder.
type candidate struct {
	notes.Source
	likeness likeness
	read     notes.Reader
	// notebook is set if the notes are in the drawer, and not with the server.
	notebook *notes.Notebook
}

// A search finds the notes that describe a folder. To miss them only makes conflicts,
// but to take another folder's would delete that one's files, so in doubt it finds none.
type search struct {
	ctx  context.Context
	job  Job
	top  *item
	here notes.Folder
	// replaced is the full path of Options.Replaces.
	replaced string

	// served are the sources that the server has listed.
	served     []notes.Source
	candidates []*candidate
}

// gather lists the candidates, the best first. The drawer may be nil. Call close afterwards.
func (s *search) gather(drawer *notes.Drawer) (err error) {
	near := s.here
	if s.job.Replaces != "" {
		s.replaced, err = resolve(s.job.Replaces)
		if err != nil {
			return err
		}
		near.Path = s.replaced
	}
	// Of equally good notes, the first stay first. An export is newer than an import at the same position.
	if drawer != nil {
		if err := s.gatherNotebooks(*drawer); err != nil {
			return err
		}
	}
	s.served, err = s.job.Archive.Sources(s.ctx, near)
	if err != nil {
		return err
	}
	for _, source := range s.served {
		like := s.likenessOfServed(source)
		if s.wants(source, like) {
			read := notes.ReaderOf(s.ctx, s.job.Archive, source.ID)
			s.candidates = append(s.candidates, &candidate{Source: source, likeness: like, read: read})
		}
	}
	slices.SortStableFunc(s.candidates, func(a, b *candidate) int {
		return cmp.Or(cmp.Compare(b.likeness, a.likeness), cmp.Compare(b.Position.Seq, a.Position.Seq))
	})
	return nil
}

// resolve is as topOf for a path that may be gone.
func resolve(path string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved, nil
	}
	parent := filepath.Dir(path)
	if parent == path {
		return path, nil
	}
	parent, err = resolve(parent)
	return filepath.Join(parent, filepath.Base(path)), err
}

func (s *search) wants(source notes.Source, like likeness) bool {
	return source.Destination == s.job.Destination && (like != unlike || s.isReplaced(source))
}

func (s *search) isReplaced(source notes.Source) bool {
	return s.replaced != "" && source.Folder.Path == s.replaced
}

func (s *search) likenessOfServed(source notes.Source) likeness {
	switch {
	case source.ID == notes.Unclaimed:
		return possible
	case source.Folder.Machine == s.here.Machine:
		return s.top.likeness(source.Folder)
	case source.Served && s.job.onServer():
		// The server has been moved, or restored on another machine.
		return s.top.likeness(source.Folder)
	}
	return unlike
}

func (s *search) likenessOfNotebook(source notes.Source) likeness {
	like := s.top.likeness(source.Folder)
	switch {
	case source.Folder.Machine == s.here.Machine && source.Edition == 0:
		return like
	case source.Folder.Machine != s.here.Machine && like == certain && s.here.Born != 0:
		// The machine has a new name, or is a clone. Either way it goes on with a copy of the notes.
		return certain
	}
	// It is a copy of what the server has, or belongs to another machine that shares this home folder.
	return unlike
}

func (s *search) gatherNotebooks(drawer notes.Drawer) error {
	sources, err := drawer.Sources()
	if err != nil {
		return err
	}
	for _, source := range sources {
		like := s.likenessOfNotebook(source)
		isCopy := source.Edition != 0 && like == unlike
		if isCopy || !s.wants(source, like) {
			continue
		}
		notebook, err := drawer.Open(source)
		if err != nil {
			return err
		}
		if err := s.addNotebook(notebook, like); err != nil {
			return err
		}
	}
	if s.job.Destination != "" {
		return nil
	}
	old := notes.Folder{Machine: s.here.Machine, Path: cmp.Or(s.replaced, s.here.Path)}
	notebook, err := drawer.OpenFormat1(old)
	if notebook == nil {
		return err
	}
	return s.addNotebook(notebook, possible)
}

// addNotebook discards notes that are ahead of a restored server, since they would pass over what it has lost.
func (s *search) addNotebook(notebook *notes.Notebook, like likeness) error {
	if notebook.Source == (notes.Source{}) {
		// Another import has taken it since it was listed.
		return cmp.Or(notebook.Discard(), notes.ErrBusy)
	}
	passed, err := s.job.Volume.Passed(notebook.Source.Position)
	if err != nil {
		_ = notebook.Close()
		return err
	}
	if !passed {
		return notebook.Discard()
	}
	s.candidates = append(s.candidates, &candidate{notebook.Source, like, notebook.Read, notebook})
	return nil
}

// close lets go of the notebooks, which have only been read.
func (s *search) close() {
	for _, c := range s.candidates {
		if c.notebook != nil {
			_ = c.notebook.Close()
		}
	}
}
