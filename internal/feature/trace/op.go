// Package trace is the vocabulary of file system traces, and CaravanFS's own
// format for them. Its subfolders read other formats, replay a trace and build
// the tree that one expects. None of them knows of mounts.
package trace

import (
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A Kind is what an Op does. Its value is its name in a trace.
type Kind string

// The kinds. The table in format.go says which fields each uses.
const (
	Stat        Kind = "stat"
	Lstat       Kind = "lstat"
	Open        Kind = "open"
	Close       Kind = "close"
	Read        Kind = "read"
	Write       Kind = "write"
	Copy        Kind = "copy"
	Fsync       Kind = "fsync"
	Truncate    Kind = "truncate"
	Allocate    Kind = "allocate"
	Chmod       Kind = "chmod"
	Touch       Kind = "touch"
	List        Kind = "list"
	Search      Kind = "search"
	Mkdir       Kind = "mkdir"
	Mkfifo      Kind = "mkfifo"
	Rmdir       Kind = "rmdir"
	Unlink      Kind = "unlink"
	RemoveAll   Kind = "removeall"
	Rename      Kind = "rename"
	Link        Kind = "link"
	Symlink     Kind = "symlink"
	Readlink    Kind = "readlink"
	GetXattr    Kind = "getxattr"
	SetXattr    Kind = "setxattr"
	RemoveXattr Kind = "removexattr"
	Statfs      Kind = "statfs"
	Lock        Kind = "lock"
	Unlock      Kind = "unlock"
	// Entry is no operation: it tells of a name that a List found.
	Entry Kind = "entry"
)

// Flags vary an Op.
type Flags uint16

// The flags, in the order of flagNames.
const (
	Reading Flags = 1 << iota
	Writing
	Creating
	Exclusive
	Truncating
	Appending
	FolderOnly
	NoFollow
	// Nameless opens a new file with no name, in the folder at Path.
	Nameless
	Exchange
	KeepSize
	Zeroing
)

// Has reports whether any of some flags is set.
func (f Flags) Has(some Flags) bool { return f&some != 0 }

// The limits of an Op's numbers: CaravanFS's for a file, and Linux's for one call.
const (
	MaxSize  = 16 << 40
	MaxWrite = 2 << 30
	MaxXattr = 64 << 10
)

// XattrPrefix starts the only attributes that traces hold. Others grant rights.
const XattrPrefix = "user."

// A Descriptor numbers an open file, from its Open to its Close. Zero is none.
type Descriptor uint64

// An Op is one operation, and what came of it.
type Op struct {
	// Line is its place in the trace's file, and At its time from the trace's start.
	Line int
	At   time.Duration
	Kind Kind
	// Path and To are clean and relative, and have no "..". The top folder is ".".
	// An Op other than Open has a Path or a File, and never both.
	Path, To     string
	File, ToFile Descriptor
	// Text is a link's target, an attribute's name or a pattern.
	Text                     string
	Offset, ToOffset, Length int64
	Flags                    Flags
	Mode                     uint32
	Result                   Result
}

// A Visit is given a trace's operations in order. It may not keep the pointer.
type Visit func(*Op) error

// A Type is what a name stands for.
type Type string

// The types.
const (
	File     Type = "file"
	Folder   Type = "folder"
	Symbolic Type = "link"
	Special  Type = "special"
)

// A Result is as much as is known of an outcome. The zero Result is success.
type Result struct {
	// Unknown says that the operation may have failed or not.
	Unknown bool
	Errno   syscall.Errno
	Type    Type
	// Size, if Sized, is that of a file, link or attribute, or counts bytes moved or names listed.
	Size  int64
	Sized bool
	// Target is what Readlink gave.
	Target string
}

// Counted is the Result of moving n bytes, or of listing n names.
func Counted(n int64) Result { return Result{Size: n, Sized: true} }

// Found is the Result of a stat. It leaves out sizes that differ among file systems.
func Found(mode uint32, size int64) Result {
	switch mode & syscall.S_IFMT {
	case syscall.S_IFREG:
		return Result{Type: File, Size: size, Sized: true}
	case syscall.S_IFLNK:
		return Result{Type: Symbolic, Size: size, Sized: true}
	case syscall.S_IFDIR:
		return Result{Type: Folder}
	}
	return Result{Type: Special}
}

// Failed reports whether the operation is known to have failed.
func (r Result) Failed() bool { return r.Errno != 0 }

// Allows reports whether got agrees with all that r knows.
func (r Result) Allows(got Result) bool {
	return r.Unknown || r.Errno == got.Errno && (r.Type == "" || r.Type == got.Type) &&
		(!r.Sized || r.Size == got.Size) && (r.Target == "" || r.Target == got.Target)
}

// String is the result as a trace spells it.
func (r Result) String() string {
	switch {
	case r.Unknown:
		return "?"
	case r.Failed():
		if name := unix.ErrnoName(r.Errno); name != "" {
			return name
		}
		return "EIO"
	case r.Target != "":
		return strconv.Quote(r.Target)
	case r.Sized && r.Type != "":
		return string(r.Type) + " " + strconv.FormatInt(r.Size, 10)
	case r.Sized:
		return strconv.FormatInt(r.Size, 10)
	case r.Type != "":
		return string(r.Type)
	}
	return "ok"
}

var errnos = func() map[string]syscall.Errno {
	byName := map[string]syscall.Errno{"EOPNOTSUPP": syscall.EOPNOTSUPP}
	for errno := range syscall.Errno(256) {
		if name := unix.ErrnoName(errno); name != "" {
			byName[name] = errno
		}
	}
	return byName
}()

// Errno returns the error with a name such as ENOENT, or zero.
func Errno(name string) syscall.Errno { return errnos[name] }
