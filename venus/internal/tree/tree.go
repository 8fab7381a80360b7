// Package tree is a view as programs use it: handles, open files and the drafts
// of their writes. It knows nothing of FUSE, nor of where the home is.
package tree

import (
	"context"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/custody/steward"
	"github.com/caravanfs/caravanfs/venus/internal/draft"
	"github.com/caravanfs/caravanfs/venus/internal/names"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/prefetch"
	"github.com/caravanfs/caravanfs/venus/internal/store"
	"github.com/caravanfs/caravanfs/venus/internal/supply"
	"github.com/caravanfs/caravanfs/venus/internal/upload"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// Options are the parts of a cache that a tree works with.
type Options struct {
	Store     *store.Store
	Cache     *cache.Cache
	View      *view.View
	Author    *outbox.Author
	Lister    *names.Lister
	Supply    *supply.Supply
	Planner   *prefetch.Planner
	Link      *remote.Link
	Uploader  *upload.Uploader
	Steward   *steward.Steward
	Metered   bool
	CacheSize int64
	// Borrowed hears that work has come to rest on the content of an earlier state, which the home must keep.
	Borrowed func(seq uint64)
	// Start runs a task until the cache closes.
	Start func(func(context.Context))
}

// A Tree is a volume as programs see it. It is safe for concurrent use. It
// checks no permissions. Errors that POSIX has a name for are syscall.Errno.
type Tree struct {
	view    *view.View
	lister  *names.Lister
	author  *outbox.Author
	supply  *supply.Supply
	planner *prefetch.Planner
	start   func(func(context.Context))
	// handles has the tree's lock.
	handles *handles
	inodes  *inodes
	files   *files
	// barrier is nil unless a refresh is under way.
	barrier *atomic.Pointer[barrier]
	// caller is the id of the thread that uses the tree, or zero.
	caller uint32
}

// New returns the tree of a view, and starts its work in the background.
func New(o Options) *Tree {
	t := &Tree{
		view: o.View, lister: o.Lister, author: o.Author, supply: o.Supply, planner: o.Planner, start: o.Start,
		handles: newHandles(o.View.Feed.Listen()), inodes: newInodes(o.Store), barrier: new(atomic.Pointer[barrier]),
	}
	t.files = &files{
		tree: t, cache: o.Cache, store: o.Store, link: o.Link, uploader: o.Uploader, steward: o.Steward,
		metered: o.Metered, cacheSize: o.CacheSize, borrowed: o.Borrowed, open: map[*handle]bool{},
		drafts: &draft.Log{Store: o.Store, Cache: o.Cache}, builders: make(chan struct{}, 2),
	}
	t.files.strong.Store(o.Store.Flag(settingStrong))
	o.Start(t.handles.follow)
	o.Start(t.files.keepLogged)
	o.Start(t.keepSetList)
	return t
}

// with runs use under the tree's lock and then the view's, with the handles as the view stands.
func (t *Tree) with(use func(*view.Tx) error) error {
	t.handles.mu.Lock()
	defer t.handles.mu.Unlock()
	return t.view.With(func(tx *view.Tx) error {
		t.handles.catchUp()
		return use(tx)
	})
}

// describe is with for a use that ends in a node's attributes.
func (t *Tree) describe(find func(*view.Tx) (*handle, *volume.Node, error)) (a Attr, err error) {
	err = t.with(func(tx *view.Tx) error {
		h, n, err := find(tx)
		if err == nil {
			a = t.attr(tx, h, n)
		}
		return err
	})
	return a, err
}

// ShowOnly makes another folder the top, before anyone uses the tree.
func (t *Tree) ShowOnly(top volume.ID) {
	t.lister.Top.Store(&top)
	defer t.handles.lock()()
	t.handles.setRoot(top)
}

// Attr describes a node as stat does.
type Attr struct {
	Handle Handle
	// Inode fits 53 bits. It is the same for every version and after a remount, and no other node has it.
	Inode uint64
	// Mode has the type bits and the permission bits.
	Mode, Links, UID, GID, Device uint32
	Size                          int64
	// Solid counts the bytes that are not known to be holes.
	Solid               int64
	Atime, Mtime, Ctime time.Time
}

var typeBits = [...]uint32{
	volume.File: syscall.S_IFREG, volume.Dir: syscall.S_IFDIR, volume.Symlink: syscall.S_IFLNK, volume.FIFO: syscall.S_IFIFO,
	volume.Socket: syscall.S_IFSOCK, volume.CharDevice: syscall.S_IFCHR, volume.BlockDevice: syscall.S_IFBLK,
}

func (t *Tree) attr(tx *view.Tx, h *handle, n *volume.Node) Attr {
	a := Attr{
		Handle: h.number, Inode: t.inodes.of(n.ID), Mode: typeBits[n.Kind] | n.Mode, Links: uint32(len(n.Names())),
		UID: n.UID, GID: n.GID, Device: n.Rdev, Size: int64(len(n.Target)),
		Atime: n.Atime.Time(), Mtime: n.Mtime.Time(), Ctime: tx.Ctime(n).Time(),
	}
	switch f := h.file; {
	case n.Kind == volume.Dir && n.Live():
		a.Links, a.Size, a.Solid = uint32(2+max(0, n.Subdirs)), 4096, 4096
	case n.Kind != volume.File:
	case f != nil && f.dirty:
		a.Size, a.Mtime, a.Ctime = f.size, f.mtime.Time(), f.ctime.Time()
		a.Solid = min(f.size, t.files.cache.Solid(h.content)+f.written)
	default:
		a.Size, a.Solid = h.content.Size, t.files.cache.Solid(h.content)
	}
	return a
}

// Stat returns a node's attributes.
func (t *Tree) Stat(node Handle) (Attr, error) {
	return t.describe(func(tx *view.Tx) (*handle, *volume.Node, error) { return t.handles.get(tx, node) })
}

func (t *Tree) record(node Handle) (n *volume.Node, err error) {
	err = t.with(func(tx *view.Tx) error {
		_, n, err = t.handles.get(tx, node)
		return err
	})
	return n, err
}

// Readlink returns a symbolic link's target.
func (t *Tree) Readlink(node Handle) (string, error) {
	n, err := t.record(node)
	if err != nil {
		return "", err
	}
	return n.Target, nil
}

// Lookup finds a name in a folder. Like every call that returns an Attr for a
// name, it counts a reference to the Handle, which Forget gives back. For a
// missing name the error is ENOENT, and lasting says whether an Invalidation
// is sure to come if it appears.
func (t *Tree) Lookup(ctx context.Context, dir Handle, name string) (a Attr, lasting bool, err error) {
	if err := volume.CheckName(name); err != nil {
		return Attr{}, false, err
	}
	link, err := t.resolve(ctx, dir, name)
	if err != nil {
		return Attr{}, false, err
	}
	a, err = t.describe(func(tx *view.Tx) (*handle, *volume.Node, error) {
		n, err := tx.Child(link)
		if n == nil && err == nil && link == (volume.Link{Dir: volume.Root, Name: volume.SnapshotsName}) {
			n, err = tx.Node(volume.Snapshots)
		}
		if n != nil {
			lasting = true
			return t.handles.bind(n), n, nil
		}
		// A numbered state comes to be without a change to any folder.
		if err == nil && link.Dir != volume.Snapshots {
			lasting, _ = tx.Listed(link.Dir)
		}
		return nil, nil, orErrno(err, syscall.ENOENT)
	})
	return a, lasting, err
}

// resolve makes sure that the view knows whether a name exists.
func (t *Tree) resolve(ctx context.Context, dir Handle, name string) (volume.Link, error) {
	if err := t.awaitLog(ctx); err != nil {
		return volume.Link{}, err
	}
	parent, err := t.record(dir)
	if err != nil {
		return volume.Link{}, err
	}
	link := volume.Link{Dir: parent.ID, Name: name}
	_, err = t.lister.Lookup(ctx, link)
	return link, t.supply.Missed(parent, name, err)
}

// Forget gives back references to a Handle.
func (t *Tree) Forget(node Handle, references uint64) {
	defer t.handles.lock()()
	if h := t.handles.numbered(node); h != nil {
		h.lookups -= min(references, h.lookups)
		t.handles.collect(h)
	}
}
