package importer

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/store/notes"
)

// openedNotes are those that an import goes on from.
type openedNotes struct {
	book *notes.Book
	// stranger is as in a Result.
	stranger bool
}

// openNotes returns the folder's notes, once the server has them. They are empty if the folder is new.
func (j Job) openNotes(ctx context.Context, top *item) (openedNotes, error) {
	var drawer *notes.Drawer
	if _, err := os.Stat(j.NotesDir); err == nil {
		drawer = &notes.Drawer{Dir: j.NotesDir, Volume: j.Volume.Identity()}
	}
	s := &search{ctx: ctx, job: j, top: top, here: top.folder()}
	defer s.close()
	if err := s.gather(drawer); err != nil {
		return openedNotes{}, err
	}
	chosen, err := s.choose()
	if err != nil {
		return openedNotes{}, err
	}
	if j.onServer() {
		// The server reads its own store, and needs no copy.
		drawer = nil
	}
	if drawer != nil {
		drawer.Tidy(s.isStaleCopy)
	}
	book, err := s.adopt(chosen, drawer)
	return openedNotes{book, chosen == nil && s.pathWasImported()}, err
}

// isStaleCopy reports whether a notebook is this machine's copy of a source that the server no longer has.
func (s *search) isStaleCopy(source notes.Source, _ time.Time) bool {
	listed := slices.ContainsFunc(s.served, func(other notes.Source) bool { return other.ID == source.ID })
	return source.Edition != 0 && source.Folder.Machine == s.here.Machine && !listed
}

// isSource reports whether the server has the candidate as a source that can be written to.
func (c *candidate) isSource() bool { return c != nil && c.notebook == nil && c.ID != notes.Unclaimed }

// adopt makes the chosen notes, which may be nil, the only ones of the folder.
func (s *search) adopt(chosen *candidate, drawer *notes.Drawer) (*notes.Book, error) {
	source := notes.Source{ID: notes.NewSourceID(), Folder: s.here, Destination: s.job.Destination}
	if chosen.isSource() {
		source = chosen.Source
	}
	book, err := notes.OpenBook(s.ctx, s.job.Archive, drawer, source)
	if err != nil {
		return nil, err
	}
	if chosen != nil && !chosen.isSource() {
		err = book.Fill(chosen.read)
	}
	if err == nil {
		err = book.Describe(s.describe(book.Source()))
	}
	if err == nil {
		err = s.dropSuperseded(chosen)
	}
	if err != nil {
		return nil, errors.Join(err, book.Close())
	}
	return book, nil
}

// describe brings a source up to date with this import.
func (s *search) describe(source notes.Source) notes.Source {
	source.Served = s.job.onServer() || source.Served && source.Folder.Path == s.here.Path
	source.Replaced = cmp.Or(s.replaced, source.Replaced)
	source.Folder = s.here
	return source
}

// dropSuperseded forgets the notes that have just been copied, and any older ones of the same folder.
func (s *search) dropSuperseded(chosen *candidate) error {
	for _, c := range s.candidates {
		superseded := c.likeness == certain
		if c == chosen {
			superseded = !c.isSource()
		}
		if !superseded {
			continue
		}
		var err error
		if c.notebook != nil {
			err = c.notebook.Discard()
			c.notebook = nil
		} else {
			err = s.job.Archive.Drop(s.ctx, c.ID)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
