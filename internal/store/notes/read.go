package notes

import (
	"iter"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// A Query asks for the notes that sort after a link, by folder and then by name.
type Query struct {
	// After has no name to start at the first of its folder.
	After volume.Link
	// OneFolder ends the answer where the folder of After ends.
	OneFolder bool
}

// A Page is the start of the answer to a Query. Each of its entries has a Note.
type Page struct {
	Entries []Entry
	// More says that there may be further entries. It is never set on an empty page.
	More bool
}

// A Reader gives the notes of one source.
type Reader func(Query) (Page, error)

// Top returns the note on the imported folder itself, or nil if there is none.
func (read Reader) Top() (*Note, error) {
	page, err := read(Query{OneFolder: true})
	if err != nil || len(page.Entries) == 0 {
		return nil, err
	}
	return page.Entries[0].Note, nil
}

// Pages yields the whole answer to a query. The notes may be changed meanwhile.
func (read Reader) Pages(q Query) iter.Seq2[[]Entry, error] {
	return func(yield func([]Entry, error) bool) {
		for {
			page, err := read(q)
			if !yield(page.Entries, err) || err != nil || !page.More {
				return
			}
			q.After = page.Entries[len(page.Entries)-1].Link
		}
	}
}

// A Cursor finds the notes of one folder for names that come in order, and holds one page at a time.
type Cursor struct {
	read Reader
	next Query
	page Page
	// Passed counts the notes whose names were not asked for.
	Passed int
}

// Folder returns a cursor before the first note of a folder.
func (read Reader) Folder(dir volume.ID) *Cursor {
	return &Cursor{read: read, next: Query{After: volume.Link{Dir: dir}, OneFolder: true}, page: Page{More: true}}
}

// More reports whether any note is left.
func (c *Cursor) More() (bool, error) {
	if len(c.page.Entries) == 0 && c.page.More {
		page, err := c.read(c.next)
		if err != nil {
			return false, err
		}
		c.page = page
	}
	return len(c.page.Entries) > 0, nil
}

// Find returns the note on a name, or nil.
func (c *Cursor) Find(name string) (*Note, error) {
	for {
		more, err := c.More()
		if !more || c.page.Entries[0].Link.Name > name {
			return nil, err
		}
		first := c.page.Entries[0]
		c.page.Entries = c.page.Entries[1:]
		c.next.After = first.Link
		if first.Link.Name == name {
			return first.Note, nil
		}
		c.Passed++
	}
}
