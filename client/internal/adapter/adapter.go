// Package adapter translates the kernel's FUSE requests into calls on a
// venus.Tree. A FUSE node id is a venus.Handle.
package adapter

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus"
)

const (
	// lasting is how long the kernel may trust what Venus will tell it about changing.
	lasting = 24 * time.Hour
	// fleeting is for a missing name that Venus cannot watch.
	fleeting = time.Second
	// blockSize tells programs how much to read or write at a time.
	blockSize = 128 << 10
)

// An FS is one mount's file system.
type FS struct {
	fuse.RawFileSystem
	venus  *venus.Venus
	tree   *venus.Tree
	logger *slog.Logger
	// owner, if set, is shown as the owner of everything.
	owner *fuse.Owner
	// control is what ControlXattr holds.
	control  func() string
	dirs     dirTable
	refusals refusals
	server   *fuse.Server
	// generation is part of every file handle. Each mount numbers its nodes afresh, and must not take another's handles.
	generation uint32
}

// New returns the file system for v.
func New(v *venus.Venus, owner *fuse.Owner, control func() string, logger *slog.Logger) *FS {
	return &FS{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), venus: v, tree: v.Tree(), logger: logger,
		owner: owner, control: control, generation: rand.Uint32(),
	}
}

// Capabilities are those that the file system needs besides go-fuse's own.
// Clearing set-id bits here saves the kernel a request before every write.
const Capabilities = fuse.CAP_ATOMIC_O_TRUNC | fuse.CAP_HANDLE_KILLPRIV_V2

// Watch tells the kernel of changes from elsewhere, until ctx ends. Call it before serving.
func (fs *FS) Watch(ctx context.Context, server *fuse.Server) {
	fs.server = server
	fs.tree.Watch(ctx, func(i venus.Invalidation) {
		node := uint64(i.Handle)
		if i.Name != "" {
			server.EntryNotify(node, i.Name)
			return
		}
		offset := int64(-1)
		if i.Content {
			offset = 0
		}
		if server.InodeNotify(node, offset, 0) == fuse.ENOENT {
			// The reply that gives the kernel this node may still be on its way.
			time.AfterFunc(100*time.Millisecond, func() { server.InodeNotify(node, offset, 0) })
		}
	})
}

// status is the one place where an error's kind becomes an errno.
func (fs *FS) status(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	// Only a bare errno is the Tree's answer; a wrapped one is the cache's own trouble.
	if errno, ok := err.(syscall.Errno); ok { //nolint:errorlint // wrapped ones must not match
		return fuse.Status(errno)
	}
	switch {
	case errors.Is(err, venus.ErrOffline):
		return fuse.Status(syscall.EHOSTDOWN)
	case errors.Is(err, venus.ErrDenied):
		return fuse.EACCES
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		return fuse.Status(syscall.ENOSPC)
	case errors.Is(err, context.Canceled):
		return fuse.EINTR
	}
	fs.logger.Error("a request failed", "error", err)
	return fuse.EIO
}

func (fs *FS) fillAttr(out *fuse.Attr, a *venus.Attr) {
	*out = fuse.Attr{
		Ino: a.Inode, Size: uint64(a.Size), Blocks: uint64(a.Solid+511) / 512, Blksize: blockSize,
		Mode: a.Mode, Nlink: a.Links, Owner: fuse.Owner{Uid: a.UID, Gid: a.GID}, Rdev: a.Device,
	}
	if out.SetTimes(&a.Atime, &a.Mtime, &a.Ctime); fs.owner != nil {
		out.Owner = *fs.owner
	}
}

func (fs *FS) fillEntry(out *fuse.EntryOut, a *venus.Attr) {
	out.NodeId, out.Generation = uint64(a.Handle), uint64(fs.generation)
	out.SetEntryTimeout(lasting)
	out.SetAttrTimeout(lasting)
	fs.fillAttr(&out.Attr, a)
}

func (fs *FS) entry(out *fuse.EntryOut, a venus.Attr, err error) fuse.Status {
	if err == nil {
		fs.fillEntry(out, &a)
	}
	return fs.status(err)
}

func (fs *FS) attr(out *fuse.AttrOut, a venus.Attr, err error) fuse.Status {
	if err == nil {
		out.SetTimeout(lasting)
		fs.fillAttr(&out.Attr, &a)
	}
	return fs.status(err)
}

func node(h *fuse.InHeader) venus.Handle { return venus.Handle(h.NodeId) }

// StatFs reports the cache's room, which is what limits writing.
func (fs *FS) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	const unit, plenty = 4096, 1 << 32
	space := fs.venus.Space()
	free := uint64(min(space.CacheRoom, content.MaxSize) / unit)
	*out = fuse.StatfsOut{
		Blocks: uint64(space.CacheSize / unit), Bfree: free, Bavail: free,
		Files: plenty, Ffree: plenty, Bsize: unit, Frsize: unit, NameLen: volume.MaxName,
	}
	return fuse.OK
}
