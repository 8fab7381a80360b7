package tree

import (
	"context"
	"hash/fnv"
	"slices"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/mirror"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A Listing is a folder's names as they were when it was made, in order.
type Listing struct {
	tree *Tree
	dir  *volume.Node
	// names starts with "." and "..".
	names []mirror.Name
}

// An Entry is one name in a Listing.
type Entry struct {
	Name  string
	Inode uint64
	// Type is the type bits of a mode.
	Type uint32
}

const dots = 2

// List reads a folder.
func (t *Tree) List(ctx context.Context, dir Handle) (*Listing, error) {
	if err := t.awaitLog(ctx); err != nil {
		return nil, err
	}
	n, err := t.record(dir)
	if err != nil {
		return nil, err
	}
	if n.Kind != volume.Dir {
		return nil, syscall.ENOTDIR
	}
	if err := t.lister.List(ctx, n.ID); err != nil {
		return nil, t.supply.Missed(n, "", err)
	}
	parent := n.Parent()
	if dir == RootHandle {
		parent = n.ID
	} else if n.ID == volume.Snapshots {
		parent = volume.Root
	}
	var names []mirror.Name
	t.view.Read(func(tx *view.Tx) { names, err = tx.Names(n.ID) })
	if n.ID == volume.Snapshots {
		names = slices.DeleteFunc(names, func(name mirror.Name) bool { return !name.ID.Era().IsSnapshot() })
	}
	return &Listing{t, n, slices.Insert(names, 0, mirror.Name{Name: ".", ID: n.ID}, mirror.Name{Name: "..", ID: parent})}, err
}

// A place holds the number of entries passed, and a hash of the last one's
// name. The kernel may begin a listing from its own cache and continue it from
// a newer one, in which the numbers have shifted.
const placeBits = 28

func place(passed int, last string) uint64 {
	h := fnv.New32a()
	_, _ = h.Write([]byte(last))
	return uint64(h.Sum32())<<placeBits | uint64(passed)
}

// passed returns how many entries lie before a place.
func (l *Listing) passed(at uint64) int {
	count := int(at & (1<<placeBits - 1))
	if count <= dots || count <= len(l.names) && place(count, l.names[count-1].Name) == at {
		return count
	}
	// If that name has gone too, showing some twice is better than hiding any.
	return max(dots, 1+slices.IndexFunc(l.names, func(n mirror.Name) bool { return place(count, n.Name) == at }))
}

// Read offers the entries from a place on, each with the place after it, until
// take declines one. The first place is zero. Entries that have gone since the
// listing was made are left out. If take calls attr it must take the entry,
// since that counts a reference as Lookup does; for "." and ".." attr is nil.
// It may not call the Tree.
func (l *Listing) Read(from uint64, take func(e Entry, next uint64, attr func() Attr) bool) error {
	return l.tree.with(func(tx *view.Tx) error { return l.read(tx, from, take) })
}

func (l *Listing) read(tx *view.Tx, from uint64, take func(Entry, uint64, func() Attr) bool) error {
	t := l.tree
	for i := l.passed(from); i < len(l.names); i++ {
		name, next := l.names[i].Name, place(i+1, l.names[i].Name)
		if i < dots {
			if !take(Entry{name, t.inodes.of(l.names[i].ID), syscall.S_IFDIR}, next, nil) {
				break
			}
			continue
		}
		link := volume.Link{Dir: l.dir.ID, Name: name}
		n, err := tx.Node(l.names[i].ID)
		if err == nil && !slices.Contains(n.Names(), link) {
			n, err = tx.Child(link)
		}
		if err != nil {
			return err
		}
		attr := func() Attr { return t.attr(tx, t.handles.bind(n), n) }
		if n != nil && !take(Entry{name, t.inodes.of(n.ID), typeBits[n.Kind]}, next, attr) {
			break
		}
	}
	return nil
}
