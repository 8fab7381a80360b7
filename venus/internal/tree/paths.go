package tree

import (
	"cmp"
	"syscall"

	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// Path returns one of a node's paths in the volume, or "" if it has none now.
// The top folder's is ".".
func (t *Tree) Path(node Handle) string {
	n, _ := t.record(node)
	if !n.Live() {
		return ""
	}
	at, missing := t.view.Path(n)
	if !missing.IsZero() {
		return ""
	}
	return cmp.Or(at, ".")
}

// PathOf finds a folder that a program holds open, wherever it has been moved.
func (t *Tree) PathOf(inode uint64) (at string, err error) {
	err = t.with(func(tx *view.Tx) error {
		for id := range t.handles.numbers {
			if t.inodes.of(id) != inode {
				continue
			}
			if n, _ := tx.Node(id); n.Live() {
				if path, missing := tx.Path(n); missing.IsZero() {
					at = path
					return nil
				}
			}
		}
		return syscall.ENOENT
	})
	return at, err
}
