package judge

import (
	"fmt"
	"maps"
	"path"
	"syscall"
)

// A Verb says what a Call does.
type Verb string

// The calls. Each is one system call, or an open, a write and a close.
const (
	// Write replaces a file's bytes with Data, and Append adds to them. Both make a file that is missing.
	Write  Verb = "write"
	Append Verb = "append"
	// MakeLink makes a symbolic link to Data.
	MakeLink Verb = "symlink"
	Mkdir    Verb = "mkdir"
	Rmdir    Verb = "rmdir"
	Unlink   Verb = "unlink"
	Link     Verb = "link"
	Rename   Verb = "rename"
	Exchange Verb = "exchange"
	Chmod    Verb = "chmod"
	// Touch sets the time of a regular file to Mtime.
	Touch Verb = "touch"
	// Setxattr gives the attribute To the value Data, or removes it if that is empty.
	Setxattr Verb = "setxattr"
)

// The modes of what calls make.
const (
	FileMode   = 0o644
	FolderMode = 0o755
	LinkMode   = 0o777
)

// A Call is something that a program asks of a file system. None follows a symbolic link.
type Call struct {
	Verb     Verb
	Path, To string
	Data     string
	Mode     uint32
	Mtime    int64
	// Fsync makes a write durable before its close. Open puts that close off until later.
	Fsync, Open bool
}

func (c Call) String() string {
	text := fmt.Sprint(c.Verb, " ", c.Path)
	for _, part := range []struct {
		shown bool
		text  string
	}{
		{c.To != "", c.To}, {c.Data != "", fmt.Sprintf("%.30q", c.Data)}, {c.Verb == Chmod, fmt.Sprintf("%o", c.Mode)},
		{c.Fsync, "with fsync"}, {c.Open, "and leave it open"},
	} {
		if part.shown {
			text += " " + part.text
		}
	}
	return text
}

// objections returns every error that POSIX allows for c. With none, it must succeed.
func (t Tree) objections(c Call) (errnos []syscall.Errno) {
	object := func(applies bool, errno syscall.Errno) {
		if applies {
			errnos = append(errnos, errno)
		}
	}
	paths := []string{c.Path}
	if c.Verb == Link || c.Verb == Rename || c.Verb == Exchange {
		paths = append(paths, c.To)
	}
	for _, at := range paths {
		if errno := t.unreachable(at); errno != 0 {
			errnos = append(errnos, errno)
		}
	}
	f, other, folder := t[c.Path], t[c.To], t.isFolder(c.Path)
	switch c.Verb {
	case Write, Append:
		object(folder, syscall.EISDIR)
		object(f != nil && f.Kind == Symlink, syscall.ELOOP)
		return errnos
	case Mkdir, MakeLink:
		object(f != nil, syscall.EEXIST)
		return errnos
	case Rmdir:
		object(f != nil && !folder, syscall.ENOTDIR)
		object(!t.isEmpty(c.Path), syscall.ENOTEMPTY)
	case Unlink:
		object(folder, syscall.EISDIR)
	case Link:
		object(other != nil, syscall.EEXIST)
		object(folder, syscall.EPERM)
	case Rename:
		replaces := f != nil && other != nil && f != other
		object(below(c.To, c.Path), syscall.EINVAL)
		object(replaces && folder && other.Kind != Folder, syscall.ENOTDIR)
		object(replaces && !folder && other.Kind == Folder, syscall.EISDIR)
		object(replaces && !t.isEmpty(c.To), syscall.ENOTEMPTY)
	case Exchange:
		object(other == nil, syscall.ENOENT)
		object(below(c.To, c.Path) || below(c.Path, c.To), syscall.EINVAL)
	case Setxattr:
		object(f != nil && c.Data == "" && f.Xattrs[c.To] == "", syscall.ENODATA)
	}
	object(f == nil, syscall.ENOENT)
	return errnos
}

// unreachable says why the folder of a path cannot be entered, if so.
func (t Tree) unreachable(at string) syscall.Errno {
	switch folder := path.Dir(at); {
	case t.isFolder(folder):
		return 0
	case t[folder] != nil:
		return syscall.ENOTDIR
	case t.unreachable(folder) != 0:
		return t.unreachable(folder)
	}
	return syscall.ENOENT
}

// apply makes a call to which there is no objection.
func (t Tree) apply(c Call) {
	f := t[c.Path]
	switch c.Verb {
	case Write, Append:
		if f == nil {
			f = &File{Mode: FileMode}
			t[c.Path] = f
		}
		if c.Verb == Write {
			f.Data = ""
		}
		f.Data, f.Mtime = f.Data+c.Data, 0
	case MakeLink:
		t[c.Path] = &File{Kind: Symlink, Data: c.Data, Mode: LinkMode}
	case Mkdir:
		t[c.Path] = &File{Kind: Folder, Mode: FolderMode}
	case Rmdir, Unlink:
		delete(t, c.Path)
	case Link:
		t[c.To] = f
	case Rename:
		if f != t[c.To] {
			t.put(c.To, t.take(c.Path))
		}
	case Exchange:
		if f != t[c.To] {
			one, other := t.take(c.Path), t.take(c.To)
			t.put(c.To, one)
			t.put(c.Path, other)
		}
	case Chmod:
		f.Mode = c.Mode
	case Touch:
		f.Mtime = c.Mtime
	case Setxattr:
		xattrs := map[string]string{}
		maps.Copy(xattrs, f.Xattrs)
		xattrs[c.To] = c.Data
		maps.DeleteFunc(xattrs, func(_, value string) bool { return value == "" })
		f.Xattrs = xattrs
	}
}

// take removes a path and all below it, and returns them by what follows that path.
func (t Tree) take(top string) map[string]*File {
	taken := map[string]*File{}
	for at, f := range t {
		if at == top || below(at, top) {
			taken[at[len(top):]] = f
			delete(t, at)
		}
	}
	return taken
}

func (t Tree) put(top string, taken map[string]*File) {
	for rest, f := range taken {
		t[top+rest] = f
	}
}
