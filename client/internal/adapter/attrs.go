package adapter

import (
	"context"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/venus"
)

// ControlXattr, on the top folder, holds the path of the mount's control socket.
const ControlXattr = "system.caravanfs.control"

const capabilityXattr = "security.capability"

func (fs *FS) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	ctx := call(cancel, &in.InHeader)
	defer ctx.answer()
	fs.refusals.await(in.NodeId)
	// The kernel asks this of each folder on a path, to check permissions, before it trusts the names that it has cached.
	if err := fs.tree.Settle(ctx, node(&in.InHeader)); err != nil {
		return fs.status(err)
	}
	a, err := fs.tree.Stat(node(&in.InHeader))
	return fs.attr(out, a, err)
}

func given[T any](value T, ok bool) *T {
	if ok {
		return &value
	}
	return nil
}

func (fs *FS) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	ctx := call(cancel, &in.InHeader)
	defer ctx.answer()
	size, resized := in.GetSize()
	change := venus.Change{
		Mode: given(in.GetMode()), UID: given(in.GetUID()), GID: given(in.GetGID()),
		Size: given(int64(size), resized), Atime: given(in.GetATime()), Mtime: given(in.GetMTime()),
	}
	// Before a fallocate, the kernel asks for set-id bits to go by changing nothing.
	setID := in.Valid&fuse.FATTR_KILL_SUIDGID != 0 || change == venus.Change{} && in.Caller.Uid != 0
	if setID || resized {
		if err := fs.dropPrivileges(ctx, node(&in.InHeader), setID); err != nil {
			return fs.status(err)
		}
	}
	a, err := fs.tree.For(in.Pid).SetAttr(ctx, node(&in.InHeader), change)
	return fs.attr(out, a, err)
}

// dropPrivileges takes away a changed file's capabilities, and with setID its set-id bits.
func (fs *FS) dropPrivileges(ctx context.Context, file venus.Handle, setID bool) error {
	if _, err := fs.tree.Xattr(file, capabilityXattr); err == nil {
		if err := fs.tree.SetXattr(file, capabilityXattr, "", venus.XattrRemove); err != nil {
			return err
		}
	}
	a, err := fs.tree.Stat(file)
	mode := a.Mode &^ syscall.S_ISUID
	if mode&syscall.S_IXGRP != 0 {
		mode &^= syscall.S_ISGID
	}
	if err == nil && setID && mode != a.Mode && a.Mode&syscall.S_IFMT != syscall.S_IFDIR {
		_, err = fs.tree.SetAttr(ctx, file, venus.Change{Mode: &mode})
		// The kernel would go on using the old mode. Dropping only attributes waits for no request.
		fs.server.InodeNotify(uint64(file), -1, 0)
	}
	return err
}

// foreign reports whether an attribute asks for something that is not enforced
// here, such as an access control list. Refusing makes cp and tar set the mode instead.
func foreign(name string) bool { return strings.HasPrefix(name, "system.") }

func reply(dest []byte, value string) (uint32, fuse.Status) {
	if copy(dest, value) < len(value) {
		return uint32(len(value)), fuse.ERANGE
	}
	return uint32(len(value)), fuse.OK
}

func (fs *FS) GetXAttr(_ <-chan struct{}, h *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	if name == ControlXattr && node(h) == venus.RootHandle {
		return reply(dest, fs.control())
	} else if foreign(name) {
		return 0, fuse.ENOTSUP
	}
	value, err := fs.tree.Xattr(node(h), name)
	if err != nil {
		return 0, fs.status(err)
	}
	return reply(dest, value)
}

func (fs *FS) ListXAttr(_ <-chan struct{}, h *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	names, err := fs.tree.Xattrs(node(h))
	if err != nil {
		return 0, fs.status(err)
	}
	var list strings.Builder
	for _, name := range names {
		if h.Uid == 0 || !strings.HasPrefix(name, "trusted.") {
			list.WriteString(name + "\x00")
		}
	}
	return reply(dest, list.String())
}

var xattrModes = map[uint32]venus.XattrMode{0: venus.XattrSet, unix.XATTR_CREATE: venus.XattrCreate, unix.XATTR_REPLACE: venus.XattrReplace}

func (fs *FS) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	mode, known := xattrModes[in.Flags]
	if foreign(name) {
		return fuse.ENOTSUP
	} else if !known {
		return fuse.EINVAL
	}
	return fs.status(fs.tree.SetXattr(node(&in.InHeader), name, string(value), mode))
}

func (fs *FS) RemoveXAttr(_ <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	if foreign(name) {
		return fuse.ENOTSUP
	}
	return fs.status(fs.tree.SetXattr(node(h), name, "", venus.XattrRemove))
}
