package notes

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A table is the notes of one source in a store: prefix, folder, name → note.
type table struct {
	store  kv.Store
	prefix []byte
	decode func([]byte) (*Note, error)
}

func (t table) key(l volume.Link) []byte {
	return append(l.Dir.AppendKey(slices.Clone(t.prefix)), l.Name...)
}

// read is a Reader.
func (t table) read(q Query) (Page, error) {
	from := append(t.key(q.After), 0)
	to := kv.End(t.prefix)
	if q.OneFolder {
		to = kv.End(t.key(volume.Link{Dir: q.After.Dir}))
	}
	var (
		page      Page
		size      int
		malformed error
	)
	err := t.store.Scan(from, to, func(key, value []byte) bool {
		key = key[len(t.prefix):]
		e := Entry{Link: volume.Link{Dir: volume.IDFromKey(key), Name: string(key[min(len(key), volume.IDSize):])}}
		e.Note, malformed = t.decode(value)
		if malformed != nil {
			malformed = fmt.Errorf("the note of an import on %q: %w", e.Link.Name, kv.ErrDamaged)
			return false
		}
		page.Entries = append(page.Entries, e)
		size += e.weight()
		page.More = len(page.Entries) == pageEntries || size >= pageBytes
		return !page.More
	})
	return page, cmp.Or(err, malformed)
}

// changes returns a batch that writes the entries.
func (t table) changes(entries []Entry) *kv.Batch {
	b := new(kv.Batch)
	for _, e := range entries {
		if e.Note == nil {
			b.Delete(t.key(e.Link))
		} else {
			b.Put(t.key(e.Link), e.Note.encode())
		}
	}
	return b
}
