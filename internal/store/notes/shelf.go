package notes

import (
	"context"
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// The tables of a Shelf. They share the volume's prefix with those of package home.
const (
	tableSources = 'I' // source's id → source
	tableNotes   = 'J' // source's id, folder, name → note
	tableFormat1 = 'M' // folder, name → note in format 1
)

// An Archive is a server's notes on the imports into one volume.
type Archive interface {
	// Sources lists at least those that are Unclaimed, or have the folder's machine or its path.
	Sources(ctx context.Context, near Folder) ([]Source, error)
	// Read answers a query about the notes of one source.
	Read(ctx context.Context, id SourceID, q Query) (Page, error)
	// Write durably stores a source and one page of changes to its notes, and returns the source with
	// its new Edition and Position. It fails with ErrBusy unless s has the edition that is stored.
	Write(ctx context.Context, s Source, entries []Entry) (Source, error)
	// Drop forgets a source and its notes.
	Drop(ctx context.Context, id SourceID) error
}

// ReaderOf returns the notes of one of an archive's sources.
func ReaderOf(ctx context.Context, archive Archive, id SourceID) Reader {
	return func(q Query) (Page, error) { return archive.Read(ctx, id, q) }
}

// A Shelf is the Archive in a server's store. It lies beside the volume's log,
// so a restore takes both back to the same moment.
type Shelf struct {
	Store kv.Shared
	// Prefix is the volume's.
	Prefix []byte
	// Head returns the volume's latest position.
	Head func() (volume.Position, error)
}

func (s Shelf) key(table byte, rest ...byte) []byte {
	return slices.Concat(s.Prefix, []byte{table}, rest)
}

func (s Shelf) notes(id SourceID) table {
	if id == Unclaimed {
		return table{s.Store, s.key(tableFormat1), decodeFormat1}
	}
	return table{s.Store, s.key(tableNotes, id[:]...), decodeNote}
}

// Sources lists them all.
func (s Shelf) Sources(ctx context.Context, _ Folder) ([]Source, error) {
	var sources []Source
	top, err := ReaderOf(ctx, s, Unclaimed).Top()
	if err != nil {
		return nil, err
	}
	if top != nil {
		sources = append(sources, Source{ID: Unclaimed})
	}
	err = kv.Each(ctx, s.Store, s.key(tableSources), func(_, value []byte) error {
		source, err := DecodeSource(value)
		sources = append(sources, source)
		return err
	})
	return sources, err
}

// Read implements Archive.
func (s Shelf) Read(_ context.Context, id SourceID, q Query) (Page, error) {
	return s.notes(id).read(q)
}

// Write implements Archive.
func (s Shelf) Write(_ context.Context, source Source, entries []Entry) (Source, error) {
	if source.ID == Unclaimed {
		return Source{}, wire.ErrMalformed
	}
	head, err := s.Head()
	if err != nil {
		return Source{}, err
	}
	next := source
	next.Edition, next.Position = volume.Random(), head
	key := s.key(tableSources, source.ID[:]...)
	b := s.notes(source.ID).changes(entries)
	b.Put(key, next.Encode())
	err = s.Store.Exclusive(string(key), func(tx kv.Store) error {
		stored, err := storedSource(tx, key)
		if err != nil {
			return err
		}
		if stored.Edition != source.Edition {
			return ErrBusy
		}
		return tx.Write(b)
	})
	if err != nil {
		return Source{}, err
	}
	return next, s.Store.Sync()
}

// storedSource returns the zero Source if there is none.
func storedSource(store kv.Store, key []byte) (Source, error) {
	packed, err := store.Get(key)
	if errors.Is(err, kv.ErrNotFound) {
		return Source{}, nil
	}
	if err != nil {
		return Source{}, err
	}
	return DecodeSource(packed)
}

// Drop implements Archive. If it is cut off, no import takes what is left for whole
// notes: a source is first marked as partial, and Unclaimed first loses its Top.
func (s Shelf) Drop(ctx context.Context, id SourceID) error {
	key := s.key(tableSources, id[:]...)
	source, err := storedSource(s.Store, key)
	if err != nil {
		return err
	}
	if source.Edition != 0 {
		source.Partial = true
		if _, err := s.Write(ctx, source, nil); err != nil {
			return err
		}
	}
	err = kv.Pages(ctx, s.Store, s.notes(id).prefix, func(rows []kv.Change) error {
		var b kv.Batch
		for _, row := range rows {
			b.Delete(row.Key)
		}
		return s.Store.Write(&b)
	})
	if err != nil {
		return err
	}
	var b kv.Batch
	b.Delete(key)
	return s.Store.Write(&b)
}
