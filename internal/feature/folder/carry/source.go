package carry

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/feature/folder/carry/record"
)

// A source is the carried folder, held open so that it cannot turn into an
// empty mount point, which would look as if all its files had been deleted.
type source struct{ root *os.Root }

func openSource(mount *client.Control, folder string) (*source, error) {
	at := filepath.Join(mount.MountPoint(), folder)
	root, err := os.OpenRoot(at)
	if err != nil {
		if info, statErr := os.Stat(at); statErr == nil && !info.IsDir() {
			return nil, fmt.Errorf("%s: not a folder; carry the folder that it is in", at)
		}
		return nil, fmt.Errorf("%s: %w", at, cause(err))
	}
	var stat unix.Statfs_t
	top, err := root.Open(".")
	if err == nil {
		err = errors.Join(unix.Fstatfs(int(top.Fd()), &stat), top.Close())
	}
	if err == nil && stat.Type != unix.FUSE_SUPER_MAGIC {
		err = client.ErrNotMounted
	}
	if err != nil {
		_ = root.Close()
		return nil, fmt.Errorf("%s: %w", at, cause(err))
	}
	return &source{root}, nil
}

func stampOf(info fs.FileInfo) record.Stamp {
	stat := info.Sys().(*syscall.Stat_t)
	return record.Stamp{Size: info.Size(), Mtime: stat.Mtim.Nano(), Ctime: stat.Ctim.Nano(), Inode: stat.Ino}
}

// An item is a file or folder in the source.
type item struct {
	origin string
	mode   fs.FileMode
	stamp  record.Stamp
}

// A listing is all that a source holds.
type listing struct {
	// items is depth first in name order, which is how a mount reads ahead.
	items    []*item
	byOrigin map[string]*item
	// unlisted has the folders whose entries could not be had, as when offline.
	unlisted map[string]error
	skipped  int
}

func (s *source) list(ctx context.Context, progress func(Progress)) (*listing, error) {
	l := &listing{byOrigin: map[string]*item{}, unlisted: map[string]error{}}
	s.listFolder(ctx, l, ".", progress)
	return l, ctx.Err()
}

func (s *source) listFolder(ctx context.Context, l *listing, at string, progress func(Progress)) {
	var infos []fs.FileInfo
	folder, err := s.root.OpenFile(at, readFolder, 0)
	if err == nil {
		infos, err = folder.Readdir(0)
		_ = folder.Close()
	}
	if err != nil {
		l.unlisted[at] = err
		return
	}
	progress(Progress{Doing: "Listing", FilesDone: len(l.items)})
	slices.SortFunc(infos, func(a, b fs.FileInfo) int { return strings.Compare(a.Name(), b.Name()) })
	for _, info := range infos {
		it := &item{path.Join(at, info.Name()), info.Mode(), stampOf(info)}
		switch {
		case ctx.Err() != nil:
			return
		case strings.HasPrefix(info.Name(), returningPrefix):
		case !info.IsDir() && !info.Mode().IsRegular():
			l.skipped++
		default:
			l.items, l.byOrigin[it.origin] = append(l.items, it), it
			if info.IsDir() {
				s.listFolder(ctx, l, it.origin, progress)
			}
		}
	}
}

// hides reports whether origin could exist although it is not listed.
func (l *listing) hides(origin string) bool {
	for origin != "." {
		if origin = path.Dir(origin); l.unlisted[origin] != nil {
			return true
		}
	}
	return false
}

// A sourceFile is one version of a file in the source.
type sourceFile struct {
	*os.File
	info fs.FileInfo
}

func (s *source) open(origin string) (*sourceFile, error) {
	f, err := s.root.OpenFile(origin, readFile, 0)
	if err != nil {
		return nil, sourceError{err}
	}
	info, err := f.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = errNotRegular
	}
	if err != nil {
		_ = f.Close()
		return nil, sourceError{err}
	}
	return &sourceFile{f, info}, nil
}

// A span is the range of a file that one file on the device holds.
type span struct{ offset, size int64 }

func (f *sourceFile) copy(ctx context.Context, w io.Writer, s span) (content.Sums, error) {
	section := io.NewSectionReader(f, s.offset, s.size)
	return hashCopy(ctx, w, readerFunc(func(buf []byte) (int, error) {
		n, err := section.Read(buf)
		if err != nil && !errors.Is(err, io.EOF) {
			err = sourceError{err}
		}
		return n, err
	}))
}

// has reports whether a span has the content of v, reading it only if it must.
func (f *sourceFile) has(ctx context.Context, s span, v record.Version) (bool, error) {
	if !v.Valid || v.Content.Size != s.size {
		return false, nil
	}
	if v.Source == stampOf(f.info) {
		return true, nil
	}
	sums, err := f.copy(ctx, io.Discard, s)
	return err == nil && sums.Ref == v.Content, err
}

// stamp is the file's when it was opened, or zero if this host has written to it since.
func (f *sourceFile) stamp() record.Stamp {
	if now, err := f.Stat(); err != nil || stampOf(now) != stampOf(f.info) {
		return record.Stamp{}
	}
	return stampOf(f.info)
}

// hashCopy copies r to w and returns its hashes.
func hashCopy(ctx context.Context, w io.Writer, r io.Reader) (content.Sums, error) {
	return content.Split(readerFunc(func(buf []byte) (int, error) {
		if err := ctx.Err(); err != nil {
			return 0, err
		}
		n, err := r.Read(buf)
		if _, err := w.Write(buf[:n]); err != nil {
			// With any bytes, a full read would hide the error.
			return 0, err
		}
		return n, err
	}), content.Discard)
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(buf []byte) (int, error) { return f(buf) }
