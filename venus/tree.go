package venus

import (
	"context"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/names"
	"github.com/caravanfs/caravanfs/venus/internal/prefetch"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A Tree is a volume as programs see it. It is safe for concurrent use. It
// checks no permissions. Errors that POSIX has a name for are syscall.Errno.
type Tree struct {
	view    *view.View
	lister  *names.Lister
	author  *author
	supply  *supply
	planner *prefetch.Planner
	handles *handles
	inodes  *inodes
	files   *files
	// barrier is nil unless a refresh is under way.
	barrier atomic.Pointer[barrier]
}

func newTree(v *Venus, supply *supply, planner *prefetch.Planner) *Tree {
	t := &Tree{view: v.view, lister: v.lister, author: v.author, supply: supply, planner: planner, handles: newHandles(v.view)}
	t.inodes = newInodes(v.store)
	t.files = &files{tree: t, cache: v.cache, store: v.store, link: v.link, uploader: v.uploader, steward: v.steward, metered: v.options.Metered, open: map[*handle]bool{}}
	t.files.strong.Store(v.setting(settingStrong))
	v.view.Lock()
	defer v.view.Unlock()
	v.view.Observe, v.view.Intact = t.handles.observe, v.store.Intact
	return t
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

func (t *Tree) attr(h *handle, n *volume.Node) Attr {
	a := Attr{
		Handle: h.number, Inode: t.inodes.of(n.ID), Mode: typeBits[n.Kind] | n.Mode, Links: uint32(len(n.Names())),
		UID: n.UID, GID: n.GID, Device: n.Rdev, Size: int64(len(n.Target)),
		Atime: n.Atime.Time(), Mtime: n.Mtime.Time(), Ctime: t.view.Ctime(n).Time(),
	}
	switch f := h.file; {
	case n.Kind == volume.Dir && n.Live():
		a.Links, a.Size, a.Solid = uint32(2+max(0, n.Subdirs)), 4096, 4096
	case n.Kind != volume.File:
	case f != nil && f.dirty:
		a.Size, a.Mtime, a.Ctime = f.size, f.mtime.Time(), f.ctime.Time()
		a.Solid = min(f.size, t.supply.cache.Solid(h.content)+f.written)
	default:
		a.Size, a.Solid = h.content.Size, t.supply.cache.Solid(h.content)
	}
	return a
}

// Watch calls tell, one call at a time, for each change that did not come
// through the Tree. It returns at once; the calls go on until ctx ends.
func (t *Tree) Watch(ctx context.Context, tell func(Invalidation)) {
	t.view.Lock()
	defer t.view.Unlock()
	t.handles.watched = true
	go t.handles.watch(ctx, tell)
}

// Stat returns a node's attributes.
func (t *Tree) Stat(node Handle) (Attr, error) {
	t.view.Lock()
	defer t.view.Unlock()
	h, n, err := t.handles.get(node)
	if err != nil {
		return Attr{}, err
	}
	return t.attr(h, n), nil
}

func (t *Tree) record(node Handle) (*volume.Node, error) {
	t.view.Lock()
	defer t.view.Unlock()
	_, n, err := t.handles.get(node)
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
	t.view.Lock()
	defer t.view.Unlock()
	n, err := t.view.Child(link)
	if n == nil && err == nil && link == (volume.Link{Dir: volume.Root, Name: volume.SnapshotsName}) {
		n, err = t.view.Node(volume.Snapshots)
	}
	if n != nil {
		return t.attr(t.handles.bind(n), n), true, nil
	} else if err != nil {
		return Attr{}, false, err
	}
	lasting, _ = t.view.Listed(link.Dir)
	// A numbered state comes to be without a change to any folder.
	return Attr{}, lasting && link.Dir != volume.Snapshots, syscall.ENOENT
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
	return link, t.supply.missed(parent, name, err)
}

// Forget gives back references to a Handle.
func (t *Tree) Forget(node Handle, references uint64) {
	t.view.Lock()
	defer t.view.Unlock()
	if h := t.handles.numbered(node); h != nil {
		h.lookups -= min(references, h.lookups)
		t.handles.collect(h)
	}
}
