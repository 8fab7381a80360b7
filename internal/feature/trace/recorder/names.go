package recorder

import (
	"path"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

func (fs *FS) Lookup(cancel <-chan struct{}, h *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	c := fs.begin()
	status := fs.RawFileSystem.Lookup(cancel, h, name, out)
	if c.on() {
		op := trace.Op{Kind: trace.Lstat, Result: found(&out.Attr)}
		if out.NodeId == 0 {
			op.Result = trace.Result{Errno: syscall.ENOENT}
		}
		c.addAt(c.child(h.NodeId, name), c.masked(op, out.Ino), status)
	}
	return status
}

// masked leaves out the size of the trace's own file, which grows unrecorded.
func (s *session) masked(op trace.Op, inode uint64) trace.Op {
	if inode == s.Own {
		op.Result.Size, op.Result.Sized = 0, false
	}
	return op
}

func (fs *FS) Mknod(cancel <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	c := fs.begin()
	status := fs.RawFileSystem.Mknod(cancel, in, name, out)
	if !c.on() {
		return status
	}
	op := trace.Op{Kind: trace.Mkfifo, Path: c.child(in.NodeId, name), Mode: in.Mode & 0o7777}
	if in.Mode&syscall.S_IFMT != syscall.S_IFREG {
		// A FIFO stands in for a socket or a device, which no replay may make.
		c.addAt(op.Path, op, status)
		return status
	}
	op.Flags = trace.Writing | trace.Creating | trace.Exclusive
	c.opened(out.NodeId, op, status)
	c.closed(out.NodeId, trace.Writing)
	return status
}

func (fs *FS) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	c := fs.begin()
	status := fs.RawFileSystem.Mkdir(cancel, in, name, out)
	if c.on() {
		c.addAt(c.child(in.NodeId, name), trace.Op{Kind: trace.Mkdir, Mode: in.Mode & 0o7777}, status)
	}
	return status
}

func (fs *FS) Symlink(cancel <-chan struct{}, h *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	c := fs.begin()
	status := fs.RawFileSystem.Symlink(cancel, h, target, name, out)
	if c.on() {
		c.addAt(c.child(h.NodeId, name), trace.Op{Kind: trace.Symlink, Text: target}, status)
	}
	return status
}

func (fs *FS) Readlink(cancel <-chan struct{}, h *fuse.InHeader) ([]byte, fuse.Status) {
	c := fs.begin()
	target, status := fs.RawFileSystem.Readlink(cancel, h)
	if c.on() {
		c.addAt(c.path(h.NodeId), trace.Op{Kind: trace.Readlink, Result: trace.Result{Target: string(target)}}, status)
	}
	return target, status
}

func (fs *FS) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	c := fs.begin()
	if !c.on() {
		return fs.RawFileSystem.Link(cancel, in, name, out)
	}
	// Afterwards the node's path may be the new one.
	op := trace.Op{Kind: trace.Link, Path: c.path(in.Oldnodeid), To: c.child(in.NodeId, name)}
	status := fs.RawFileSystem.Link(cancel, in, name, out)
	if op.To != "" && op.Path != "" {
		c.add(op, status)
	} else if op.To != "" {
		c.addIfOpen(in.Oldnodeid, 0, op, status)
	}
	return status
}

func (fs *FS) Unlink(cancel <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	c := fs.begin()
	status := fs.RawFileSystem.Unlink(cancel, h, name)
	if c.on() {
		c.addAt(c.child(h.NodeId, name), trace.Op{Kind: trace.Unlink}, status)
	}
	return status
}

func (fs *FS) Rmdir(cancel <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	c := fs.begin()
	status := fs.RawFileSystem.Rmdir(cancel, h, name)
	if c.on() {
		c.addAt(c.child(h.NodeId, name), trace.Op{Kind: trace.Rmdir}, status)
	}
	return status
}

var renameFlags = map[uint32]trace.Flags{unix.RENAME_NOREPLACE: trace.Exclusive, unix.RENAME_EXCHANGE: trace.Exchange}

func (fs *FS) Rename(cancel <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	c := fs.begin()
	status := fs.RawFileSystem.Rename(cancel, in, from, to)
	if c.on() {
		if to := c.child(in.Newdir, to); to != "" {
			c.addAt(c.child(in.NodeId, from), trace.Op{Kind: trace.Rename, To: to, Flags: renameFlags[in.Flags]}, status)
		}
	}
	return status
}

func (fs *FS) OpenDir(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	status := fs.RawFileSystem.OpenDir(cancel, in, out)
	if fs.current.Load() != nil {
		out.OpenFlags &^= fuse.FOPEN_CACHE_DIR | fuse.FOPEN_KEEP_CACHE
	}
	return status
}

func (fs *FS) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	c := fs.begin()
	status := fs.RawFileSystem.FsyncDir(cancel, in)
	if c.on() {
		c.addAt(c.path(in.NodeId), trace.Op{Kind: trace.Fsync}, status)
	}
	return status
}

func (fs *FS) ReadDir(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	c := fs.begin()
	status := fs.RawFileSystem.ReadDir(cancel, in, out)
	if c.on() {
		entries, _ := fuse.ParseDirEntries(out.Bytes())
		c.listed(in, len(out.Bytes()), entries, nil, status)
	}
	return status
}

func (fs *FS) ReadDirPlus(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	c := fs.begin()
	status := fs.RawFileSystem.ReadDirPlus(cancel, in, out)
	if c.on() {
		entries, attrs, _ := fuse.ParseDirLookupEntries(out.Bytes())
		c.listed(in, len(out.Bytes()), entries, attrs, status)
	}
	return status
}

// listed adds one reply of a listing. The first stands for the whole, and the
// entries tell what a replay's folder must hold.
func (c call) listed(in *fuse.ReadIn, used int, entries []fuse.DirEntry, attrs []fuse.EntryOut, status fuse.Status) {
	const largestEntry = 512
	dir := c.path(in.NodeId)
	if dir == "" {
		return
	}
	var facts []trace.Op
	for i, e := range entries {
		if e.Name == "." || e.Name == ".." {
			continue
		}
		op := trace.Op{Kind: trace.Entry, Path: path.Join(dir, e.Name), Result: trace.Result{Type: trace.Found(e.Mode, 0).Type}}
		if attrs != nil && attrs[i].NodeId != 0 {
			op.Result = found(&attrs[i].Attr)
		}
		facts = append(facts, c.masked(op, e.Ino))
	}
	if in.Offset == 0 {
		op := trace.Op{Kind: trace.List, Path: dir}
		if whole := used+largestEntry <= int(in.Size); whole {
			op.Result = trace.Counted(int64(len(facts)))
		}
		c.add(op, status)
	}
	for _, op := range facts {
		c.add(op, fuse.OK)
	}
}
