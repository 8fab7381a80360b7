// Package tree opens the files that an index names, which is not to be trusted.
// It opens only regular files, and holds nothing open between calls, so that an
// idle device can be ejected.
package tree

import (
	"errors"
	"iter"
	"os"
	"path"
	"path/filepath"
	"strings"
	"syscall"
)

// openFlags neither wait on a FIFO nor adopt a terminal.
const openFlags = os.O_RDONLY | syscall.O_NONBLOCK | syscall.O_NOCTTY

// ErrMissing says that a path leads to no regular file that may be read. Other
// errors say that the device is in trouble.
var ErrMissing = errors.New("no such regular file")

// A Tree is a folder on a device. It is safe for concurrent use.
type Tree struct {
	root string
	// roaming lets paths that are absolute or start with "../" lead out of root.
	// Symbolic links under root never do.
	roaming  bool
	listings listings
}

// New returns the tree at root.
func New(root string, roaming bool) *Tree { return &Tree{root: root, roaming: roaming} }

// A File is an open regular file.
type File struct {
	*os.File
	Size int64
}

// Open yields the files that name may mean, and closes each afterwards. That is
// the file spelled so or, if there is none, those that a device may have renamed
// it to.
func (t *Tree) Open(name string) iter.Seq2[File, error] {
	return func(yield func(File, error) bool) {
		found := false
		try := func(f *os.File, err error) (more bool) {
			file, err := regular(f, err)
			if errors.Is(err, ErrMissing) {
				return true
			}
			if found = true; err == nil {
				defer func() { _ = file.Close() }()
			}
			return yield(file, err)
		}
		switch {
		case filepath.IsLocal(name):
			if !try(openBeneath(t.root, name, openFlags)) || found {
				return
			}
			for _, other := range t.respell(name) {
				if other != name && !try(openBeneath(t.root, other, openFlags)) {
					return
				}
			}
		case !t.roaming:
		case !path.IsAbs(name):
			try(openAnywhere(t.root + "/" + name))
		default:
			// mklka writes "/a" for "a" beside the index, and an absolute path
			// changes its start when a device is plugged in elsewhere.
			more := try(openBeneath(t.root, name[1:], openFlags)) && try(openAnywhere(name))
			for _, rest, ok := strings.Cut(name[1:], "/"); ok && more && !found; _, rest, ok = strings.Cut(rest, "/") {
				more = try(openBeneath(t.root, rest, openFlags))
			}
		}
	}
}

// openAnywhere looks first, because merely opening a device node can have effects.
func openAnywhere(name string) (*os.File, error) {
	if info, err := os.Stat(name); err != nil {
		return nil, err
	} else if !info.Mode().IsRegular() {
		return nil, ErrMissing
	}
	return os.OpenFile(name, openFlags, 0)
}

// openInRoot is openBeneath for any system, at two calls for each folder.
func openInRoot(root, name string, flags int) (*os.File, error) {
	r, err := os.OpenRoot(root)
	if err != nil {
		return nil, err
	}
	defer func() { _ = r.Close() }()
	return r.OpenFile(name, flags, 0)
}

func regular(f *os.File, err error) (File, error) {
	if err != nil {
		return File{}, classify(err)
	}
	info, err := f.Stat()
	if err == nil && info.Mode().IsRegular() {
		return File{f, info.Size()}, nil
	}
	_ = f.Close()
	return File{}, classify(err)
}

// classify keeps only the errors that are about the device rather than one path.
func classify(err error) error {
	errno, ok := errors.AsType[syscall.Errno](err)
	if !ok {
		return ErrMissing
	}
	switch errno {
	case syscall.ENOENT, syscall.ENOTDIR, syscall.ELOOP, syscall.EXDEV, syscall.EACCES, syscall.EPERM,
		syscall.ENAMETOOLONG, syscall.EINVAL, syscall.EILSEQ, syscall.ENXIO, syscall.EAGAIN:
		return ErrMissing
	}
	return err
}
