package adapter

import (
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/venus"
)

func (fs *FS) Lookup(cancel <-chan struct{}, h *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	ctx := call(cancel, h)
	defer ctx.answer()
	a, watched, err := fs.tree.Lookup(ctx, node(h), name)
	if status := fs.entry(out, a, err); status != fuse.ENOENT {
		return status
	}
	// Node zero lets the kernel remember that the name is missing.
	if out.SetEntryTimeout(fleeting); watched {
		out.SetEntryTimeout(lasting)
	}
	return fuse.OK
}

func (fs *FS) Forget(id, references uint64) {
	fs.refusals.takeWriteBack(id)
	fs.tree.Forget(venus.Handle(id), references)
}

func spec(h *fuse.InHeader, mode uint32) venus.Spec {
	return venus.Spec{Mode: mode, UID: h.Uid, GID: h.Gid}
}

func (fs *FS) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	s := spec(&in.InHeader, in.Mode)
	s.Device = in.Rdev
	a, err := fs.tree.For(in.Pid).Make(node(&in.InHeader), name, s)
	return fs.entry(out, a, err)
}

func (fs *FS) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	a, err := fs.tree.For(in.Pid).Make(node(&in.InHeader), name, spec(&in.InHeader, syscall.S_IFDIR|in.Mode&0o7777))
	return fs.entry(out, a, err)
}

func (fs *FS) Symlink(_ <-chan struct{}, h *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	s := spec(h, syscall.S_IFLNK|0o777)
	s.Target = target
	a, err := fs.tree.For(h.Pid).Make(node(h), name, s)
	return fs.entry(out, a, err)
}

func (fs *FS) Readlink(_ <-chan struct{}, h *fuse.InHeader) ([]byte, fuse.Status) {
	target, err := fs.tree.Readlink(node(h))
	return []byte(target), fs.status(err)
}

func (fs *FS) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	a, err := fs.tree.For(in.Pid).Link(venus.Handle(in.Oldnodeid), node(&in.InHeader), name)
	return fs.entry(out, a, err)
}

func (fs *FS) Unlink(cancel <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	ctx := call(cancel, h)
	defer ctx.answer()
	return fs.status(fs.tree.For(h.Pid).Remove(ctx, node(h), name, false))
}

func (fs *FS) Rmdir(cancel <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	ctx := call(cancel, h)
	defer ctx.answer()
	return fs.status(fs.tree.For(h.Pid).Remove(ctx, node(h), name, true))
}

var renameModes = map[uint32]venus.RenameMode{0: venus.Replace, unix.RENAME_NOREPLACE: venus.NoReplace, unix.RENAME_EXCHANGE: venus.Exchange}

func (fs *FS) Rename(cancel <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	mode, known := renameModes[in.Flags]
	if !known {
		return fuse.EINVAL
	}
	ctx := call(cancel, &in.InHeader)
	defer ctx.answer()
	return fs.status(fs.tree.For(in.Pid).Rename(ctx, node(&in.InHeader), from, venus.Handle(in.Newdir), to, mode))
}

// A dirTable holds the listings of open folders.
type dirTable struct {
	mu       sync.Mutex
	last     uint64
	listings map[uint64]*venus.Listing
}

func (d *dirTable) get(fh uint64) *venus.Listing {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.listings[fh]
}

func (d *dirTable) set(fh uint64, l *venus.Listing) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.listings == nil {
		d.listings = map[uint64]*venus.Listing{}
	}
	if d.listings[fh] = l; l == nil {
		delete(d.listings, fh)
	}
}

func (fs *FS) OpenDir(_ <-chan struct{}, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	fs.dirs.mu.Lock()
	defer fs.dirs.mu.Unlock()
	fs.dirs.last++
	out.Fh, out.OpenFlags = fs.dirs.last, fuse.FOPEN_CACHE_DIR|fuse.FOPEN_KEEP_CACHE
	return fuse.OK
}

func (fs *FS) ReleaseDir(in *fuse.ReleaseIn) { fs.dirs.set(in.Fh, nil) }

func (fs *FS) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.status(fs.tree.Fsync(node(&in.InHeader)))
}

func (fs *FS) readDir(cancel <-chan struct{}, in *fuse.ReadIn, add func(fuse.DirEntry, func() venus.Attr) bool) fuse.Status {
	listing := fs.dirs.get(in.Fh)
	if listing == nil || in.Offset == 0 {
		ctx := call(cancel, &in.InHeader)
		defer ctx.answer()
		var err error
		if listing, err = fs.tree.List(ctx, node(&in.InHeader)); err != nil {
			return fs.status(err)
		}
		fs.dirs.set(in.Fh, listing)
	}
	return fs.status(listing.Read(in.Offset, func(e venus.Entry, next uint64, attr func() venus.Attr) bool {
		return add(fuse.DirEntry{Name: e.Name, Ino: e.Inode, Mode: e.Type, Off: next}, attr)
	}))
}

func (fs *FS) ReadDir(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.readDir(cancel, in, func(e fuse.DirEntry, _ func() venus.Attr) bool { return out.AddDirEntry(e) })
}

func (fs *FS) ReadDirPlus(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.readDir(cancel, in, func(e fuse.DirEntry, attr func() venus.Attr) bool {
		entry := out.AddDirLookupEntry(e)
		if entry != nil && attr != nil {
			a := attr()
			fs.fillEntry(entry, &a)
		}
		return entry != nil
	})
}
