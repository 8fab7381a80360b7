package importer

import (
	"context"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/notes"
)

// A batch gathers operations and the notes that go with them, and counts what it has committed.
type batch struct {
	*opList
	ctx      context.Context
	volume   Volume
	book     *notes.Book
	progress func(Stats)
	result   Result

	entries []notes.Entry
	// deleted has the paths of the deletions among the operations.
	deleted []string
}

// made counts the operations so far, committed or not.
func (b *batch) made() int64 { return b.result.Changes + int64(len(b.ops)) }

// remember makes note the latest on an item. It stores nothing that is stored already.
func (b *batch) remember(it *item, note *notes.Note) {
	if it.noted == nil || !it.noted.Equal(note) {
		b.entries = append(b.entries, notes.Entry{Link: it.link, Note: note})
	}
	it.noted = note
}

func (b *batch) forget(at volume.Link) { b.entries = append(b.entries, notes.Entry{Link: at}) }

// pace is called between items. It shows progress, and commits once enough has gathered.
func (b *batch) pace() error {
	if b.progress != nil {
		b.progress(b.result.Stats)
	}
	if err := b.ctx.Err(); err != nil || len(b.ops)+len(b.entries) < 2*batchSize {
		return err
	}
	return b.flush()
}

// flush commits before it takes notes. A crash in between repeats changes that
// are already there, which merge.
func (b *batch) flush() error {
	if len(b.ops) > 0 {
		if err := b.volume.Commit(b.ops); err != nil {
			return err
		}
	}
	b.result.Changes += int64(len(b.ops))
	for _, path := range b.deleted {
		b.result.delete(path)
	}
	err := b.book.Write(b.entries)
	b.ops, b.entries, b.deleted = nil, nil, nil
	return err
}
