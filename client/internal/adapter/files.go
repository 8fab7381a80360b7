package adapter

import (
	"math"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/venus"
)

// A FUSE file handle says only whether its descriptor writes.
const (
	reader uint64 = iota
	writer
)

func opened(out *fuse.OpenOut, writes bool) {
	// A node's content changes only through the kernel, so its cache stays true.
	out.Fh, out.OpenFlags = reader, fuse.FOPEN_KEEP_CACHE|fuse.FOPEN_NOFLUSH
	if writes {
		out.Fh, out.OpenFlags = writer, fuse.FOPEN_KEEP_CACHE
	}
}

func (fs *FS) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	file, truncates := node(&in.InHeader), in.Flags&syscall.O_TRUNC != 0
	writes := truncates || in.Flags&syscall.O_ACCMODE != syscall.O_RDONLY
	if err := fs.tree.For(in.Pid).Open(file, writes); err != nil {
		return fs.status(err)
	}
	if truncates {
		ctx := call(cancel, &in.InHeader)
		defer ctx.answer()
		err := fs.dropPrivileges(ctx, file, in.Mode&fuse.OPEN_KILL_SUIDGID != 0)
		if err == nil {
			err = fs.tree.Truncate(ctx, file, 0)
		}
		if err != nil {
			_ = fs.tree.Release(file, writes)
			return fs.status(err)
		}
	}
	if !writes && in.Flags&syscall.O_DIRECT == 0 {
		// Filling the page cache now spares the program a second wait for this process.
		fs.tree.Prime(file, func(data []byte) { fs.server.InodeNotifyStoreCache(in.NodeId, 0, data) })
	}
	opened(out, writes)
	return fuse.OK
}

func (fs *FS) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	a, err := fs.tree.For(in.Pid).Create(node(&in.InHeader), name, spec(&in.InHeader, in.Mode))
	opened(&out.OpenOut, true)
	status := fs.entry(&out.EntryOut, a, err)
	if status == fuse.Status(syscall.EEXIST) {
		// Another host has just taken the name: the kernel should look again.
		return fuse.Status(syscall.ESTALE)
	}
	return status
}

func (fs *FS) Tmpfile(cancel <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	status := fs.Create(cancel, in, "", out)
	// The kernel takes this link away again.
	out.Nlink = 1
	return status
}

func (fs *FS) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	ctx := call(cancel, &in.InHeader)
	defer ctx.answer()
	n, err := fs.tree.Read(ctx, node(&in.InHeader), buf[:min(len(buf), int(in.Size))], int64(in.Offset))
	if err != nil {
		// Given any result, go-fuse drops the error, and the kernel fills the short read with zeros.
		return nil, fs.status(err)
	}
	return fuse.ReadResultData(buf[:n]), fuse.OK
}

func (fs *FS) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	ctx := call(cancel, &in.InHeader)
	defer ctx.answer()
	if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
		if err := fs.dropPrivileges(ctx, node(&in.InHeader), true); err != nil {
			return 0, fs.status(err)
		}
	}
	file, offset := node(&in.InHeader), int64(in.Offset)
	if in.WriteFlags&fuse.WRITE_CACHE != 0 {
		fs.refusals.noteWriteBack(in.NodeId, offset, int64(len(data)))
		return uint32(len(data)), fs.status(fs.tree.WriteBack(ctx, file, data, offset))
	}
	err := fs.tree.Write(ctx, file, data, offset)
	if err != nil && !fs.takeBack(in.NodeId, offset, int64(len(data))) {
		// It is too late to refuse.
		err = fs.tree.WriteBack(ctx, file, data, offset)
	}
	fs.refusals.takeWriteBack(in.NodeId)
	return uint32(len(data)), fs.status(err)
}

func (fs *FS) CopyFileRange(cancel <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	// The reply's count has 32 bits. Whole recipes are the cheapest to share.
	const most = 3 << 30
	ctx := call(cancel, &in.InHeader)
	defer ctx.answer()
	target := venus.Handle(in.NodeIdOut)
	if err := fs.dropPrivileges(ctx, target, in.Uid != 0); err != nil {
		return 0, fs.status(err)
	}
	n, err := fs.tree.Copy(ctx, node(&in.InHeader), int64(in.OffIn), target, int64(in.OffOut), int64(min(in.Len, most)))
	if n > 0 {
		// The caller meets the error again when it goes on.
		err = nil
	}
	return uint32(n), fs.status(err)
}

func (fs *FS) Flush(cancel <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	if in.Fh != writer {
		return fuse.OK
	}
	ctx := call(cancel, &in.InHeader)
	defer ctx.answer()
	return fs.status(fs.tree.For(in.Pid).Flush(ctx, node(&in.InHeader)))
}

func (fs *FS) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	if err := fs.tree.Release(node(&in.InHeader), in.Fh == writer); err != nil {
		fs.logger.Warn("a closed file cannot be saved yet; trying again", "error", err)
	}
}

func (fs *FS) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.status(fs.tree.Fsync(node(&in.InHeader)))
}

func (fs *FS) Fallocate(cancel <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	const zeroing = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_ZERO_RANGE
	if in.Mode&^(zeroing|unix.FALLOC_FL_KEEP_SIZE) != 0 {
		return fuse.ENOTSUP
	}
	ctx := call(cancel, &in.InHeader)
	defer ctx.answer()
	return fs.status(fs.tree.Allocate(ctx, node(&in.InHeader), int64(in.Offset), int64(in.Length), in.Mode&zeroing != 0, in.Mode&unix.FALLOC_FL_KEEP_SIZE == 0))
}

func (fs *FS) Lseek(cancel <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	if in.Offset > math.MaxInt64 {
		return fuse.Status(syscall.ENXIO)
	}
	ctx := call(cancel, &in.InHeader)
	defer ctx.answer()
	at, err := fs.tree.Find(ctx, venus.Handle(in.NodeId), int64(in.Offset), in.Whence == unix.SEEK_HOLE)
	out.Offset = uint64(at)
	return fs.status(err)
}
