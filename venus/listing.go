package venus

import (
	"context"
	"slices"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/volume"
	"github.com/caravanfs/caravanfs/venus/internal/mirror"
)

// A Listing is a folder's names as they were when it was made, in order.
type Listing struct {
	tree  *Tree
	dir   *volume.Node
	names []mirror.Name
}

// An Entry is one name in a Listing.
type Entry struct {
	Name  string
	Inode uint64
	// Type is the type bits of a mode.
	Type uint32
}

// List reads a folder.
func (t *Tree) List(ctx context.Context, dir Handle) (*Listing, error) {
	n, err := t.record(dir)
	if err != nil {
		return nil, err
	}
	if n.Kind != volume.Dir {
		return nil, syscall.ENOTDIR
	}
	if err := t.lister.List(ctx, n.ID); err != nil {
		return nil, t.supply.missed(n, "", err)
	}
	t.view.Lock()
	defer t.view.Unlock()
	names, err := t.view.Names(n.ID)
	return &Listing{t, n, names}, err
}

// Read offers the entries from a place on, each with the next place, until take
// declines one. Places 0 and 1 are "." and "..". Entries that have gone since
// the listing was made are left out. If take calls attr it must take the
// entry, since that counts a reference as Lookup does; for the dots attr is nil.
// It may not call the Tree.
func (l *Listing) Read(from int, take func(e Entry, next int, attr func() Attr) bool) error {
	dots := []Entry{{".", inode(l.dir.ID), syscall.S_IFDIR}, {"..", inode(l.dir.ID), syscall.S_IFDIR}}
	if l.dir.ID != volume.Root {
		dots[1].Inode = inode(l.dir.Parent())
	}
	for ; from < len(dots); from++ {
		if !take(dots[from], from+1, nil) {
			return nil
		}
	}
	t := l.tree
	t.view.Lock()
	defer t.view.Unlock()
	for ; from-len(dots) < len(l.names); from++ {
		name := l.names[from-len(dots)]
		link := volume.Link{Dir: l.dir.ID, Name: name.Name}
		n, err := t.view.Node(name.ID)
		if err == nil && !slices.Contains(n.Names(), link) {
			n, err = t.view.Child(link)
		}
		if err != nil {
			return err
		}
		if n != nil && !take(Entry{name.Name, inode(n.ID), typeBits[n.Kind]}, from+1, func() Attr { return t.attr(t.handles.bind(n), n) }) {
			break
		}
	}
	return nil
}
