// Package snapshot works out from a trace's results what its folder held
// before it began, and builds such a folder.
package snapshot

import (
	"context"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

// A Trace can be read any number of times.
type Trace interface {
	Each(context.Context, trace.Visit) error
}

// An Item is one name that a trace expects.
type Item struct {
	Path string
	Type trace.Type
	// Size is the least that the trace allows for a file.
	Size   int64
	Target string
	// Xattrs holds the attributes' sizes.
	Xattrs map[string]int64
	// Used says that the trace opens the file and keeps its content.
	Used bool
}

// A Snapshot is what a trace says of its folder.
type Snapshot struct {
	// Items has each folder before what is in it.
	Items []Item
	// Files are the working set: the files that the trace opens, by their
	// names before it and after it.
	Files []string
	// Folders are those that it lists, or looks for a name in.
	Folders []string
}

// Infer reads a trace. It needs memory for each name, not for each operation.
func Infer(ctx context.Context, t Trace) (*Snapshot, error) {
	// A name may turn out to be a symbolic link after paths have led through it,
	// and each such discovery can uncover another.
	const mostPasses = 4
	links := map[string]string{}
	for pass := 1; ; pass++ {
		m := newModel(links)
		if err := t.Each(ctx, m.take); err != nil {
			return nil, err
		}
		if !m.misled || pass == mostPasses {
			return m.snapshot(), nil
		}
	}
}

func (m *model) snapshot() *Snapshot {
	s, files := &Snapshot{Folders: slices.Sorted(maps.Keys(m.searched))}, map[string]bool{}
	for _, n := range m.needed {
		item := Item{Path: n.origin, Type: n.kind, Size: n.size, Target: m.links[n.origin], Xattrs: n.xattrs}
		if item.Type == "" && n.likelyFolder && n.size == 0 {
			item.Type = trace.Folder
		} else if item.Type == "" {
			item.Type = trace.File
		}
		if item.Used = n.used && item.Type == trace.File; item.Used {
			files[n.origin] = true
		}
		if s.Items = append(s.Items, item); n.lacksChild {
			s.Items = append(s.Items, Item{Path: path.Join(n.origin, "unnamed-in-trace"), Type: trace.File})
		}
	}
	m.root.eachOpened(".", func(at string) { files[at] = true })
	s.Files = slices.Sorted(maps.Keys(files))
	slices.SortFunc(s.Items, func(a, b Item) int { return strings.Compare(a.Path, b.Path) })
	return s
}

func (n *node) eachOpened(at string, each func(string)) {
	if n.opened && (n.kind == trace.File || n.kind == "") {
		each(at)
	}
	for name, child := range n.children {
		if child != nil {
			child.eachOpened(path.Join(at, name), each)
		}
	}
}
