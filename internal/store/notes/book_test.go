package notes

import (
	"context"
	"errors"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
)

var errCut = errors.New("the link is cut")

// A link is a shelf as a client sees it: it counts reads, refuses large messages, and can be cut.
type link struct {
	Shelf
	reads int
	// writesLeft counts down to a cut, unless it is negative.
	writesLeft int
}

func newLink(t *testing.T) *link {
	disk, err := seglog.Dir(t.TempDir())
	must(t, err)
	log, err := seglog.Open(disk, seglog.Options{SegmentSize: segmentSize})
	must(t, err)
	t.Cleanup(func() { must(t, log.Close()) })
	head := func() (volume.Position, error) { return volume.Position{Seq: 1}, nil }
	return &link{Shelf: Shelf{kv.Share(log), []byte("v"), head}, writesLeft: -1}
}

func (l *link) Read(ctx context.Context, id SourceID, q Query) (Page, error) {
	l.reads++
	page, err := l.Shelf.Read(ctx, id, q)
	if len(EncodeEntries(page.Entries)) > transport.MaxMessage/2 {
		return Page{}, errors.New("the reply is too large")
	}
	return page, err
}

func (l *link) Write(ctx context.Context, s Source, entries []Entry) (Source, error) {
	if l.writesLeft == 0 {
		return Source{}, errCut
	}
	l.writesLeft--
	packed := EncodeEntries(entries)
	if _, err := DecodeEntries(packed); err != nil || len(packed) > transport.MaxMessage/2 {
		return Source{}, errors.New("the request is too large")
	}
	return l.Shelf.Write(ctx, s, entries)
}

// open opens the only source, or starts it.
func (l *link) open(t *testing.T, drawer *Drawer) *Book {
	t.Helper()
	sources, err := l.Sources(t.Context(), Folder{})
	must(t, err)
	book, err := OpenBook(t.Context(), l, drawer, append(sources, Source{ID: NewSourceID()})[0])
	must(t, err)
	return book
}

func numbered(from, to int, note *Note) (entries []Entry) {
	for i := from; i < to; i++ {
		entries = append(entries, Entry{volume.Link{Dir: volume.Root, Name: fmt.Sprintf("%05d", i)}, note})
	}
	return entries
}

func wantCount(t *testing.T, read Reader, want int) {
	t.Helper()
	got := 0
	for page, err := range read.Pages(Query{}) {
		must(t, err)
		got += len(page)
	}
	if got != want {
		t.Fatalf("there are %d notes, want %d", got, want)
	}
}

func TestNotesAreFetchedOnlyAfterAnotherHasWritten(t *testing.T) {
	l, drawer := newLink(t), &Drawer{Dir: t.TempDir()}
	book := l.open(t, drawer)
	must(t, errors.Join(book.Write(numbered(0, 5000, sampleNote)), book.Close()))
	book = l.open(t, drawer)
	wantCount(t, book.Read, 5000)
	must(t, book.Close())
	if l.reads != 0 {
		t.Errorf("the server was read %d times", l.reads)
	}

	must(t, l.open(t, nil).Write(numbered(0, 10, nil)))
	book = l.open(t, drawer)
	wantCount(t, book.Read, 4990)
	must(t, book.Close())
}

func TestLargeNotesTravelInPagesThatFitAMessage(t *testing.T) {
	large := &Note{Target: string(make([]byte, volume.MaxTarget))}
	book := newLink(t).open(t, nil)
	must(t, book.Write(numbered(0, 700, large)))
	wantCount(t, book.Read, 700)
}

func TestSecondImportOfASourceIsTurnedAway(t *testing.T) {
	l, drawer := newLink(t), &Drawer{Dir: t.TempDir()}
	first := l.open(t, drawer)
	must(t, first.Write(numbered(0, 1, sampleNote)))
	if _, err := OpenBook(t.Context(), l, drawer, first.Source()); !errors.Is(err, ErrBusy) {
		t.Errorf("with the same drawer: %v", err)
	}
	second := l.open(t, nil)
	must(t, errors.Join(first.Write(numbered(1, 2, sampleNote)), first.Close()))
	if err := second.Write(numbered(2, 3, sampleNote)); !errors.Is(err, ErrBusy) {
		t.Errorf("with an old edition: %v", err)
	}
	wantCount(t, second.Read, 2)
}

func TestNotesThatWereSentInPartAreMarkedAndCanBeDropped(t *testing.T) {
	export := newLink(t).open(t, nil)
	must(t, export.Write(numbered(0, 5000, sampleNote)))
	l := newLink(t)
	l.writesLeft = 1
	if err := l.open(t, nil).Fill(export.Read); !errors.Is(err, errCut) {
		t.Fatalf("got %v", err)
	}
	cut := l.open(t, nil).Source()
	if !cut.Partial {
		t.Errorf("got %+v", cut)
	}
	must(t, l.Drop(t.Context(), cut.ID))
	isLeft := func(key, _ []byte) error { return fmt.Errorf("%q is left", key) }
	must(t, kv.Each(t.Context(), l.Store, l.Prefix, isLeft))
}

func TestTidyingSparesNotebooksThatAreOpenOrWanted(t *testing.T) {
	drawer := Drawer{Dir: t.TempDir()}
	const open, wanted, unwanted, crashed = 1, 2, 3, 4
	for _, id := range []byte{open, wanted, unwanted, crashed} {
		source := Source{ID: SourceID{id}}
		notebook, err := drawer.Open(source)
		must(t, err)
		must(t, notebook.Label(source))
		if id == open || id == crashed {
			must(t, notebook.Write(sampleEntries))
		}
		if id == open {
			t.Cleanup(func() { must(t, notebook.Close()) })
		} else {
			must(t, notebook.Close())
		}
	}
	drawer.Tidy(func(s Source, _ time.Time) bool { return s.ID == SourceID{unwanted} })
	for id, want := range map[byte]bool{open: true, wanted: true, unwanted: false, crashed: false} {
		if _, err := os.Stat(drawer.pathOf(SourceID{id})); (err == nil) != want {
			t.Errorf("notebook %d: got %v", id, err)
		}
	}
}
