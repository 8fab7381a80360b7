package tree

import (
	"path"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/lookaside/spelling"
)

const (
	// maxListed bounds the names that are kept in memory, and read from one folder.
	maxListed    = 100_000
	maxSpellings = 16
)

// respell returns the paths on the device that differ from name only in spelling.
func (t *Tree) respell(name string) []string {
	parent, key := path.Dir(name), spelling.Key(path.Base(name))
	var found []string
	search := func(folder string) bool {
		names, ok := t.list(folder)
		for _, other := range names[key] {
			if len(found) < maxSpellings {
				found = append(found, path.Join(folder, other))
			}
		}
		return ok
	}
	if !search(parent) && parent != "." {
		for _, other := range t.respell(parent) {
			search(other)
		}
	}
	return found
}

// list returns a folder's names by their keys.
func (t *Tree) list(folder string) (map[string][]string, bool) {
	f, err := openBeneath(t.root, folder, openFlags|OnlyFolder)
	if err != nil {
		return nil, false
	}
	defer func() { _ = f.Close() }()
	info, err := f.Stat()
	if err != nil {
		return nil, false
	}
	if known, ok := t.listings.get(folder); ok && known.modTime.Equal(info.ModTime()) {
		return known.byKey, true
	}
	names, _ := f.Readdirnames(maxListed)
	byKey := make(map[string][]string, len(names))
	for _, name := range names {
		key := spelling.Key(name)
		byKey[key] = append(byKey[key], name)
	}
	t.listings.put(folder, listing{info.ModTime(), byKey})
	return byKey, true
}

type listing struct {
	modTime time.Time
	byKey   map[string][]string
}

// listings keeps a device with many deleted files from being listed for each.
type listings struct {
	mu       sync.Mutex
	byFolder map[string]listing
	names    int
}

func (l *listings) get(folder string) (listing, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	known, ok := l.byFolder[folder]
	return known, ok
}

func (l *listings) put(folder string, fresh listing) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byFolder == nil || l.names > maxListed {
		l.byFolder, l.names = map[string]listing{}, 0
	}
	l.byFolder[folder] = fresh
	l.names += 1 + len(fresh.byKey)
}
