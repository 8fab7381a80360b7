// Package walk lists the regular files under a folder, on several cores. It
// follows no links and passes over what it cannot or should not read.
package walk

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
)

// A File is a regular file in a Folder.
type File struct {
	Name    string
	Size    int64
	ModTime int64 // in nanoseconds since 1970
}

// A Folder has its files sorted by name.
type Folder struct {
	// Prefix is empty at the top, and elsewhere a path with a final slash.
	Prefix string
	Files  []File
}

// Skipped counts what a walk passed over.
type Skipped struct{ System, Unreadable, Links, Special int }

// Options tune a walk.
type Options struct {
	Workers int
	// Avoid lists folders to stay out of, spelled as the root is.
	Avoid []string
	// Found is told of each folder's number of files, from several goroutines.
	Found func(files int)
}

// A listing is the content of one folder.
type listing struct {
	files   []File
	folders []string
	skipped Skipped
}

type walker struct {
	Options
	root string

	mu      sync.Mutex
	changed sync.Cond
	queue   []string
	busy    int
	folders []Folder
	skipped Skipped
	rootErr error
}

// Tree returns the folders under root, sorted by Prefix. Only root itself must be readable.
func Tree(ctx context.Context, root string, o Options) ([]Folder, Skipped, error) {
	w := &walker{Options: o, root: root, queue: []string{""}}
	w.changed.L = &w.mu
	var workers sync.WaitGroup
	for range o.Workers {
		workers.Go(func() { w.work(ctx) })
	}
	workers.Wait()
	if ctx.Err() != nil {
		return nil, Skipped{}, ctx.Err()
	}
	slices.SortFunc(w.folders, func(a, b Folder) int { return strings.Compare(a.Prefix, b.Prefix) })
	return w.folders, w.skipped, w.rootErr
}

func (w *walker) work(ctx context.Context) {
	for {
		prefix, ok := w.next(ctx)
		if !ok {
			return
		}
		var l listing
		var err error
		if path := filepath.Join(w.root, prefix); !slices.Contains(w.Avoid, path) {
			err = l.read(path)
		}
		slices.SortFunc(l.files, func(a, b File) int { return strings.Compare(a.Name, b.Name) })
		w.Found(len(l.files))
		w.finish(prefix, l, err)
	}
}

// next waits for a folder to list, or until no one can find another.
func (w *walker) next(ctx context.Context) (string, bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for len(w.queue) == 0 && w.busy > 0 {
		w.changed.Wait()
	}
	if len(w.queue) == 0 || ctx.Err() != nil {
		return "", false
	}
	prefix := w.queue[len(w.queue)-1]
	w.queue = w.queue[:len(w.queue)-1]
	w.busy++
	return prefix, true
}

func (w *walker) finish(prefix string, l listing, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.busy--
	w.changed.Broadcast()
	if err != nil {
		w.skipped.Unreadable++
		if prefix == "" {
			w.rootErr = err
		}
	}
	w.folders = append(w.folders, Folder{prefix, l.files})
	w.skipped.Unreadable += l.skipped.Unreadable
	w.skipped.Links += l.skipped.Links
	w.skipped.Special += l.skipped.Special
	for _, name := range l.folders {
		if isSystemFolder(name) {
			w.skipped.System++
		} else {
			w.queue = append(w.queue, prefix+name+"/")
		}
	}
}

// addOther records anything but a regular file.
func (l *listing) addOther(name string, mode os.FileMode) {
	switch {
	case mode.IsDir():
		l.folders = append(l.folders, name)
	case mode&os.ModeSymlink != 0:
		l.skipped.Links++
	default:
		l.skipped.Special++
	}
}

// isSystemFolder knows the folders that operating systems, and cfs carry, leave on a device.
func isSystemFolder(name string) bool {
	switch name = strings.ToLower(name); name {
	case "lost+found", "system volume information", "$recycle.bin", ".trash", ".trashes",
		".spotlight-v100", ".fseventsd", ".temporaryitems", ".documentrevisions-v100", ".caravanfs-carry":
		return true
	}
	return strings.HasPrefix(name, ".trash-")
}
