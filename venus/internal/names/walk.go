package names

import (
	"cmp"
	"context"
	"path"
	"strings"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/mirror"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// Resolve returns the node at a path in the volume. It follows no symbolic links.
func (l *Lister) Resolve(ctx context.Context, at string) (*volume.Node, error) {
	n, err := l.View.Node(*cmp.Or(l.Top.Load(), &volume.Root))
	for name := range strings.SplitSeq(path.Clean("/"+at), "/") {
		if name != "" && n != nil && err == nil {
			if n.Kind != volume.Dir {
				return nil, syscall.ENOTDIR
			}
			n, err = l.Lookup(ctx, volume.Link{Dir: n.ID, Name: name})
		}
	}
	if n == nil && err == nil {
		err = syscall.ENOENT
	}
	return n, err
}

// A Visit is one node on a walk.
type Visit struct {
	*volume.Node
	Path string
	// Unlisted is why a folder's entries are not all known, or nil.
	Unlisted error
}

// Walk visits a node, and what is below it down to a depth, in order. With
// fetch it lists folders as it goes; without, it sees only what is cached.
func (l *Lister) Walk(ctx context.Context, n *volume.Node, at string, depth int, fetch bool, visit func(Visit) error) error {
	if n.Kind != volume.Dir || depth == 0 {
		return visit(Visit{Node: n, Path: at})
	}
	var unlisted error
	if fetch {
		unlisted = l.List(ctx, n.ID)
	} else if listed, _, _ := l.state(n.ID); !listed {
		unlisted = syscall.ENODATA
	}
	if err := visit(Visit{n, at, unlisted}); err != nil {
		return err
	}
	var (
		names []mirror.Name
		err   error
	)
	l.View.Read(func(tx *view.Tx) { names, err = tx.Names(n.ID) })
	for i := 0; i < len(names) && err == nil; i++ {
		child, _ := l.View.Node(names[i].ID)
		if err = context.Cause(ctx); err == nil && child.Live() {
			err = l.Walk(ctx, child, path.Join(at, names[i].Name), depth-1, fetch, visit)
		}
	}
	return err
}

// Clean gives a path in the volume its one spelling. The top folder's is ".".
func Clean(at string) string { return path.Join(".", path.Clean("/"+at)) }
