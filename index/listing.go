package index

import (
	"context"
	"iter"
	"slices"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/index/internal/walk"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/wire"
)

// A listing is the files of a tree, in the order of comparePaths.
type listing struct {
	folders []walk.Folder
	skipped Skipped
}

func list(ctx context.Context, tree string, o Options, m *meter) (*listing, error) {
	found := func(files int) { m.update(func(p *Progress) { p.Found += files }) }
	folders, skipped, err := walk.Tree(ctx, tree, walk.Options{Workers: workers(o), Avoid: o.Avoid, Found: found})
	if err != nil {
		return nil, describe(tree, err)
	}
	l := &listing{folders, Skipped(skipped)}
	l.skipped.Unreadable += l.drop(func(prefix string, f walk.File) bool {
		return len(prefix)+len(f.Name) > maxPath || f.Size > content.MaxSize
	})
	return l, nil
}

func (l *listing) drop(unwanted func(prefix string, f walk.File) bool) (dropped int) {
	for i, folder := range l.folders {
		l.folders[i].Files = slices.DeleteFunc(folder.Files, func(f walk.File) bool { return unwanted(folder.Prefix, f) })
		dropped += len(folder.Files) - len(l.folders[i].Files)
	}
	return dropped
}

func (l *listing) all() iter.Seq2[string, walk.File] {
	return func(yield func(string, walk.File) bool) {
		for _, folder := range l.folders {
			for _, f := range folder.Files {
				if !yield(folder.Prefix, f) {
					return
				}
			}
		}
	}
}

// takeEntries empties the listing, so that a large one is not in memory twice.
func (l *listing) takeEntries() []Entry {
	count := 0
	for _, folder := range l.folders {
		count += len(folder.Files)
	}
	entries := make([]Entry, 0, count)
	for prefix, f := range l.all() {
		entries = append(entries, entryOf(prefix, f))
	}
	l.folders = nil
	return entries
}

func entryOf(prefix string, f walk.File) Entry {
	return Entry{Path: prefix + f.Name, Size: f.Size, ModTime: fromNanos(f.ModTime)}
}

// A listingDigest covers the path, size and time of every file.
type listingDigest [32]byte

func (l *listing) digest() listingDigest { return digestFiles(l.all()) }

func digestOf(entries []Entry) listingDigest {
	return digestFiles(func(yield func(string, walk.File) bool) {
		for i := range entries {
			prefix, name := splitPath(entries[i].Path)
			if !yield(prefix, walk.File{Name: name, Size: entries[i].Size, ModTime: toNanos(entries[i].ModTime)}) {
				return
			}
		}
	})
}

func digestFiles(files iter.Seq2[string, walk.File]) listingDigest {
	sum := blake3.New()
	var fields wire.Writer
	for prefix, f := range files {
		fields.Buf = fields.Buf[:0]
		fields.Text(prefix)
		fields.Text(f.Name)
		fields.Uint(uint64(f.Size))
		fields.Int(f.ModTime)
		_, _ = sum.Write(fields.Buf)
	}
	return listingDigest(sum.Sum(nil))
}
