package index

import (
	"strings"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

const pageSize = 4096

// A table stores entries compactly. Its rows hold no pointers, so the garbage
// collector skips them, and it grows by pages, so it never copies itself.
type table struct {
	count   int
	pages   []*page
	folders []string // each with its final slash, shared by neighbouring rows
	rare    map[int]rareFields
}

type page struct {
	rows  []row
	names strings.Builder
}

type row struct {
	digest  content.Digest
	sha1    content.SHA1
	folder  uint32
	nameEnd uint32
	hasRare bool
	size    int64
	modTime int64
}

type rareFields struct {
	chunks []content.Digest
	origin string
	offset int64
}

func (t *table) add(e Entry) {
	if t.count%pageSize == 0 {
		// The first page starts small, as most indexes never fill it.
		t.pages = append(t.pages, &page{rows: make([]row, 0, min(t.count, pageSize))})
	}
	folder, name := splitPath(e.Path)
	if len(t.folders) == 0 || t.folders[len(t.folders)-1] != folder {
		t.folders = append(t.folders, strings.Clone(folder))
	}
	p := t.pages[len(t.pages)-1]
	p.names.WriteString(name)
	r := row{
		digest: e.Digest, sha1: e.SHA1, size: e.Size, modTime: toNanos(e.ModTime),
		folder: uint32(len(t.folders) - 1), nameEnd: uint32(p.names.Len()),
		hasRare: e.Chunks != nil || e.Origin != "",
	}
	p.rows = append(p.rows, r)
	if r.hasRare {
		if t.rare == nil {
			t.rare = map[int]rareFields{}
		}
		t.rare[t.count] = rareFields{e.Chunks, e.Origin, e.Offset}
	}
	t.count++
}

func (t *table) get(i int) Entry {
	p, at := t.pages[i/pageSize], i%pageSize
	r := &p.rows[at]
	var nameStart uint32
	if at > 0 {
		nameStart = p.rows[at-1].nameEnd
	}
	e := Entry{
		Path: t.folders[r.folder] + p.names.String()[nameStart:r.nameEnd],
		Size: r.size, ModTime: fromNanos(r.modTime), Digest: r.digest, SHA1: r.sha1,
	}
	if r.hasRare {
		rare := t.rare[i]
		e.Chunks, e.Origin, e.Offset = rare.chunks, rare.origin, rare.offset
	}
	return e
}

// splitPath splits after the last slash.
func splitPath(path string) (folder, name string) {
	i := strings.LastIndexByte(path, '/') + 1
	return path[:i], path[i:]
}

// comparePaths is the order of a Native index: by folder, then by name.
func comparePaths(a, b string) int {
	folderA, nameA := splitPath(a)
	folderB, nameB := splitPath(b)
	if c := strings.Compare(folderA, folderB); c != 0 {
		return c
	}
	return strings.Compare(nameA, nameB)
}

func toNanos(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixNano()
}

func fromNanos(n int64) time.Time {
	if n == 0 {
		return time.Time{}
	}
	return time.Unix(0, n)
}
