package recorder

import (
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

func (fs *FS) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	c := fs.begin()
	status := fs.RawFileSystem.GetAttr(cancel, in, out)
	if c.on() && out.Ino != c.Own {
		c.addOn(in.NodeId, trace.Op{Kind: trace.Lstat, Result: found(&out.Attr)}, status)
	}
	return status
}

func (fs *FS) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	c := fs.begin()
	status := fs.RawFileSystem.SetAttr(cancel, in, out)
	if !c.on() {
		return status
	}
	if mode, ok := in.GetMode(); ok {
		c.addOn(in.NodeId, trace.Op{Kind: trace.Chmod, Mode: mode & 0o7777}, status)
	}
	if size, ok := in.GetSize(); ok {
		// The file's mode may forbid by now what its descriptor allows.
		if op := (trace.Op{Kind: trace.Truncate, Length: int64(size)}); !c.addIfOpen(in.NodeId, trace.Writing, op, status) {
			c.addOn(in.NodeId, op, status)
		}
	} else if in.Valid&(fuse.FATTR_ATIME|fuse.FATTR_MTIME) != 0 {
		c.addOn(in.NodeId, trace.Op{Kind: trace.Touch, Flags: trace.NoFollow}, status)
	}
	return status
}

func (fs *FS) StatFs(cancel <-chan struct{}, h *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	c := fs.begin()
	status := fs.RawFileSystem.StatFs(cancel, h, out)
	if c.on() {
		c.add(trace.Op{Kind: trace.Statfs}, status)
	}
	return status
}

func (c call) wants(xattr string) bool { return c.on() && strings.HasPrefix(xattr, trace.XattrPrefix) }

func (fs *FS) GetXAttr(cancel <-chan struct{}, h *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	c := fs.begin()
	size, status := fs.RawFileSystem.GetXAttr(cancel, h, name, dest)
	if c.wants(name) {
		outcome := status
		if status == fuse.ERANGE {
			// That is how a program learns the size.
			outcome = fuse.OK
		}
		c.addOn(h.NodeId, trace.Op{Kind: trace.GetXattr, Text: name, Result: trace.Counted(int64(size))}, outcome)
	}
	return size, status
}

func (fs *FS) SetXAttr(cancel <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	c := fs.begin()
	status := fs.RawFileSystem.SetXAttr(cancel, in, name, value)
	// A trace lacks the flags that would make a replay fail in the same way.
	if c.wants(name) && status.Ok() {
		c.addOn(in.NodeId, trace.Op{Kind: trace.SetXattr, Text: name, Length: int64(len(value))}, status)
	}
	return status
}

func (fs *FS) RemoveXAttr(cancel <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	c := fs.begin()
	status := fs.RawFileSystem.RemoveXAttr(cancel, h, name)
	if c.wants(name) {
		c.addOn(h.NodeId, trace.Op{Kind: trace.RemoveXattr, Text: name}, status)
	}
	return status
}
