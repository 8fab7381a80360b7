package notes

import (
	"context"
	"errors"
)

// A Book is the notes of the source that is being imported. Every change goes to the
// archive first. With a drawer it keeps a copy there, and reads only that.
type Book struct {
	ctx     context.Context
	archive Archive
	source  Source
	// cache is nil without a drawer.
	cache *Notebook
	// cached is the edition of the source that the cache holds.
	cached Source
}

// OpenBook opens a source that the archive has listed, or starts one that has no Edition.
// It fetches the notes only if the drawer, which may be nil, lacks that edition.
func OpenBook(ctx context.Context, archive Archive, drawer *Drawer, source Source) (*Book, error) {
	b := &Book{ctx: ctx, archive: archive, source: source, cached: source}
	if drawer == nil {
		return b, nil
	}
	cache, err := drawer.Open(source)
	if err != nil {
		return nil, err
	}
	b.cache = cache
	if source.Edition == 0 || cache.Source == source {
		return b, nil
	}
	if err := copyNotes(ReaderOf(ctx, archive, source.ID), cache.Write); err != nil {
		return nil, errors.Join(err, cache.Discard())
	}
	return b, nil
}

func copyNotes(from Reader, write func([]Entry) error) error {
	for entries, err := range from.Pages(Query{}) {
		if err != nil {
			return err
		}
		if err := write(entries); err != nil {
			return err
		}
	}
	return nil
}

// Fill gives a new source the notes that were kept elsewhere.
func (b *Book) Fill(from Reader) error {
	b.source.Partial = true
	if err := copyNotes(from, b.Write); err != nil {
		return err
	}
	b.source.Partial = false
	return b.writePage(nil)
}

// Source is the source as the archive has it.
func (b *Book) Source() Source { return b.source }

// Describe stores a changed copy of Source, or a source that is new.
func (b *Book) Describe(source Source) error {
	if source.Edition != 0 && source == b.source {
		return nil
	}
	b.source = source
	return b.writePage(nil)
}

// Read is a Reader.
func (b *Book) Read(q Query) (Page, error) {
	if b.cache != nil {
		return b.cache.Read(q)
	}
	return b.archive.Read(b.ctx, b.source.ID, q)
}

// Write changes the notes, in order. If it fails, the first changes may have been made.
func (b *Book) Write(entries []Entry) error {
	for len(entries) > 0 {
		page := firstPage(entries)
		if err := b.writePage(page); err != nil {
			return err
		}
		entries = entries[len(page):]
	}
	return nil
}

func (b *Book) writePage(entries []Entry) error {
	next, err := b.archive.Write(b.ctx, b.source, entries)
	if err != nil {
		return err
	}
	b.source = next
	if b.cache != nil && len(entries) > 0 {
		if err := b.cache.Write(entries); err != nil {
			return err
		}
	}
	b.cached = next
	return nil
}

// Close keeps the copy for the next import, also after a failure.
func (b *Book) Close() error {
	switch {
	case b.cache == nil:
		return nil
	case b.cached.Edition == 0 || b.cached.Partial:
		return b.cache.Discard()
	}
	return errors.Join(b.cache.Label(b.cached), b.cache.Close())
}
