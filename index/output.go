package index

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/caravanfs/caravanfs/index/internal/walk"
	"github.com/caravanfs/caravanfs/internal/sys/atomicfile"
)

const (
	// A draft is what atomicfile writes before it renames.
	draftPrefix, draftSuffix = ".caravanfs-", ".tmp"
	// abandonedAfter is the age at which a draft cannot belong to a running Build.
	abandonedAfter = time.Hour
)

// An output is the index file that a Build replaces, and its place relative to the tree.
type output struct {
	format Format
	// tree and path are absolute, and their folders have no symbolic links.
	tree, path string
}

func newOutput(folder, path string, format Format) (output, error) {
	if format != Native && format != Coda {
		return output{}, fmt.Errorf("cannot write an index in the format %q", format)
	}
	tree, err := realPath(folder)
	if err == nil {
		err = checkPresent(tree)
	}
	if err != nil {
		return output{}, describe(folder, err)
	}
	if path == "" && format == Coda {
		path = filepath.Join(tree, codaDefaultName)
	} else if path == "" {
		path = filepath.Join(tree, DefaultName)
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return output{}, fmt.Errorf("%s: not a regular file; name a file for the index", path)
	}
	home, err := realPath(filepath.Dir(path))
	if err != nil {
		return output{}, describe(filepath.Dir(path), err)
	}
	return output{format, tree, filepath.Join(home, filepath.Base(path))}, nil
}

func realPath(path string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(path)
}

func checkPresent(tree string) error {
	folder, err := os.OpenFile(tree, openFlags, 0)
	if err != nil {
		return err
	}
	defer func() { _ = folder.Close() }()
	if _, err = folder.Readdirnames(1); errors.Is(err, io.EOF) {
		return ErrEmpty
	}
	return err
}

func (o output) header() Header {
	h := Header{Format: o.format, Built: time.Now()}
	if relative, err := filepath.Rel(filepath.Dir(o.path), o.tree); err == nil {
		h.Tree = filepath.ToSlash(relative)
	}
	if h.Tree != "." {
		h.AbsoluteTree = o.tree
	}
	return h
}

// previous returns the index being replaced, or an empty one if that is of no use.
func (o output) previous() *Index {
	if old, err := Load(o.path); err == nil && old.Format == Native {
		return old
	}
	return &Index{}
}

// describes reports whether the index is whole and was made from the same
// listing. That is all that a run on an unchanged tree needs of it.
func (o output) describes(h Header, listing listingDigest) bool {
	f, err := os.OpenFile(o.path, openFlags, 0)
	if err != nil {
		return false
	}
	defer func() { _ = f.Close() }()
	old, err := ReadHeader(f)
	return err == nil && old.Format == Native && h.Format == Native &&
		old.Tree == h.Tree && old.AbsoluteTree == h.AbsoluteTree && old.listing == listing && checksumHolds(f)
}

// ownFiles returns a test for indexes and their drafts, which would make every
// run find a change. It deletes drafts that a crash left beside this index.
func (o output) ownFiles() func(prefix string, f walk.File) bool {
	own, _ := filepath.Rel(o.tree, o.path)
	ownPrefix, ownName := splitPath(filepath.ToSlash(own))
	return func(prefix string, f walk.File) bool {
		if !strings.HasPrefix(f.Name, draftPrefix) || !strings.HasSuffix(f.Name, draftSuffix) {
			return f.Name == DefaultName || f.Name == ownName && prefix == ownPrefix
		}
		if prefix == ownPrefix && time.Since(fromNanos(f.ModTime)) > abandonedAfter {
			_ = os.Remove(filepath.Join(o.tree, prefix, f.Name))
		}
		return true
	}
}

// probe finds out that a medium is read-only before all of it has been read.
func (o output) probe() error {
	f, err := os.CreateTemp(filepath.Dir(o.path), draftPrefix+"*"+draftSuffix)
	if err == nil {
		err = errors.Join(f.Close(), os.Remove(f.Name()))
	}
	return o.failure(err)
}

func (o output) write(h Header, entries []Entry) error {
	// A device that was pulled out meanwhile has not lost its files.
	if err := checkPresent(o.tree); err != nil {
		return describe(o.tree, err)
	}
	encode := writeNative
	if o.format == Coda {
		encode = writeCoda
	}
	// The index shows the tree's names, so it is no more public than the tree.
	mode := os.FileMode(0o600)
	if info, err := os.Stat(o.tree); err == nil {
		mode |= info.Mode() & 0o044
	}
	return o.failure(atomicfile.Stream(o.path, mode, func(w io.Writer) error { return encode(w, h, entries) }))
}

// ErrUnwritable says that the index could not be stored where it was asked for.
var ErrUnwritable = errors.New("cannot write the index")

func (o output) failure(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w %w", ErrUnwritable, describe(o.path, err))
}
