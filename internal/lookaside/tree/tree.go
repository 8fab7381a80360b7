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

// errMissing says that a path leads to no regular file that may be read.
var errMissing = errors.New("no such regular file")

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
// the file spelled so or, if there is none, those that it may have become.
// An error says that the device is in trouble.
func (t *Tree) Open(name string) iter.Seq2[File, error] {
	return func(yield func(File, error) bool) {
		s := search{tree: t, yield: yield}
		switch {
		case filepath.IsLocal(name):
			s.inside(name)
			// A list is often made from one folder up, and saved among its files.
			if rest, ok := strings.CutPrefix(name, path.Base(t.root)+"/"); ok && t.roaming && !s.found {
				s.inside(rest)
			}
		case t.roaming && path.IsAbs(name):
			s.absolute(name)
		case t.roaming:
			s.offer(openAnywhere(t.root + "/" + name))
		}
	}
}

// A search is one call of Open.
type search struct {
	tree           *Tree
	yield          func(File, error) bool
	found, stopped bool
}

func (s *search) inside(name string) {
	if s.beneath(name); s.found {
		return
	}
	for _, other := range s.tree.respell(name) {
		if other != name {
			s.beneath(other)
		}
	}
}

func (s *search) absolute(name string) {
	// mklka writes "/a" for the "a" beside the index.
	rest := name[1:]
	if s.beneath(rest); !s.stopped {
		s.offer(openAnywhere(name))
	}
	// The start of a path changes when its device is plugged in elsewhere.
	for !s.found && strings.Contains(rest, "/") {
		_, rest, _ = strings.Cut(rest, "/")
		s.beneath(rest)
	}
}

func (s *search) beneath(name string) {
	if !s.stopped {
		s.offer(openBeneath(s.tree.root, name, openFlags))
	}
}

func (s *search) offer(f *os.File, err error) {
	file, err := regular(f, err)
	if errors.Is(err, errMissing) {
		return
	}
	if err == nil {
		defer func() { _ = file.Close() }()
	}
	s.found, s.stopped = true, !s.yield(file, err)
}

// openAnywhere looks first, because merely opening a device node can have effects.
func openAnywhere(name string) (*os.File, error) {
	if info, err := os.Stat(name); err != nil {
		return nil, err
	} else if !info.Mode().IsRegular() {
		return nil, errMissing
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
		return errMissing
	}
	switch errno {
	case syscall.ENOENT, syscall.ENOTDIR, syscall.ELOOP, syscall.EXDEV, syscall.EACCES, syscall.EPERM,
		syscall.ENAMETOOLONG, syscall.EINVAL, syscall.EILSEQ, syscall.ENXIO, syscall.EAGAIN:
		return errMissing
	}
	return err
}
