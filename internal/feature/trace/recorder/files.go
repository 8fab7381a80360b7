package recorder

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

func (fs *FS) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	c := fs.begin()
	status := fs.RawFileSystem.Open(cancel, in, out)
	if c.on() {
		// This makes the kernel drop the file's pages, even those just pushed
		// there, so that reads come here. Direct I/O would break shared mappings.
		out.OpenFlags &^= fuse.FOPEN_KEEP_CACHE
		op := trace.Op{Path: c.path(in.NodeId), Flags: access(in.Flags)}
		if in.Flags&syscall.O_TRUNC != 0 {
			op.Flags |= trace.Truncating
		}
		c.opened(in.NodeId, op, status)
	}
	return status
}

func (fs *FS) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	c := fs.begin()
	status := fs.RawFileSystem.Create(cancel, in, name, out)
	if c.on() {
		flags := access(in.Flags) | trace.Creating | trace.Exclusive
		c.opened(out.NodeId, trace.Op{Path: c.child(in.NodeId, name), Flags: flags, Mode: in.Mode & 0o7777}, status)
	}
	return status
}

func (fs *FS) Tmpfile(cancel <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	c := fs.begin()
	status := fs.RawFileSystem.Tmpfile(cancel, in, out)
	if c.on() {
		c.opened(out.NodeId, trace.Op{Path: c.path(in.NodeId), Flags: access(in.Flags) | trace.Nameless, Mode: in.Mode & 0o7777}, status)
	}
	return status
}

func (fs *FS) Release(cancel <-chan struct{}, in *fuse.ReleaseIn) {
	// The program has gone on already, so the sooner the truer.
	if c := fs.begin(); c.on() {
		c.closed(in.NodeId, access(in.Flags))
	}
	fs.RawFileSystem.Release(cancel, in)
}

func (fs *FS) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	c := fs.begin()
	result, status := fs.RawFileSystem.Read(cancel, in, buf)
	if c.on() {
		op := trace.Op{Kind: trace.Read, Offset: int64(in.Offset), Length: int64(in.Size)}
		if result != nil {
			op.Result = trace.Counted(int64(result.Size()))
		}
		c.addOpen(in.NodeId, trace.Reading, op, status)
	}
	return result, status
}

func (fs *FS) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	c := fs.begin()
	n, status := fs.RawFileSystem.Write(cancel, in, data)
	if c.on() {
		c.wrote(in, n, status)
	}
	return n, status
}

func (fs *FS) Writev(cancel <-chan struct{}, in *fuse.WriteIn, data [][]byte) (uint32, fuse.Status) {
	c := fs.begin()
	n, status := fs.RawFileSystem.Writev(cancel, in, data)
	if c.on() && status != fuse.ENOSYS {
		c.wrote(in, n, status)
	}
	return n, status
}

func (c call) wrote(in *fuse.WriteIn, n uint32, status fuse.Status) {
	op := trace.Op{Kind: trace.Write, Offset: int64(in.Offset), Length: int64(in.Size), Result: trace.Counted(int64(n))}
	c.addOpen(in.NodeId, trace.Writing, op, status)
}

func (fs *FS) CopyFileRange(cancel <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	c := fs.begin()
	n, status := fs.RawFileSystem.CopyFileRange(cancel, in)
	// After most failures the kernel reads and writes instead.
	if c.on() && status.Ok() && n > 0 {
		op := trace.Op{Kind: trace.Copy, Offset: int64(in.OffIn), ToOffset: int64(in.OffOut), Length: int64(n), Result: trace.Counted(int64(n))}
		c.open.Lock()
		defer c.open.Unlock()
		if op.File, op.ToFile = c.need(in.NodeId, trace.Reading), c.need(in.NodeIdOut, trace.Writing); op.File != 0 && op.ToFile != 0 {
			c.add(op, status)
		}
	}
	return n, status
}

func (fs *FS) Fsync(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	c := fs.begin()
	status := fs.RawFileSystem.Fsync(cancel, in)
	if op := (trace.Op{Kind: trace.Fsync}); c.on() && !c.addIfOpen(in.NodeId, 0, op, status) {
		c.addOpen(in.NodeId, trace.Reading, op, status)
	}
	return status
}

func (fs *FS) Fallocate(cancel <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	c := fs.begin()
	status := fs.RawFileSystem.Fallocate(cancel, in)
	if c.on() && status != fuse.ENOTSUP {
		op := trace.Op{Kind: trace.Allocate, Offset: int64(in.Offset), Length: int64(in.Length)}
		if in.Mode&unix.FALLOC_FL_KEEP_SIZE != 0 {
			op.Flags |= trace.KeepSize
		}
		if in.Mode&(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0 {
			op.Flags |= trace.Zeroing
		}
		c.addOpen(in.NodeId, trace.Writing, op, status)
	}
	return status
}
