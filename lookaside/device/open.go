// Package device makes lookaside sources of local files: a folder with an
// index, a Coda index, a checksum list, or a folder with no index at all.
//
// It never writes to a device, never maps one into memory, and holds nothing
// open on one that is idle.
package device

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/sys/media"
	"github.com/caravanfs/caravanfs/lookaside"
)

// Open is the lookaside.Opener for absolute paths.
func Open(ctx context.Context, r lookaside.Request) (lookaside.Source, error) {
	return open(ctx, r, media.Mounted())
}

func open(ctx context.Context, r lookaside.Request, mounts media.Table) (lookaside.Source, error) {
	if !filepath.IsAbs(r.Path) {
		return nil, fmt.Errorf("%s: give the absolute path of an index, a checksum list or a folder", r.Path)
	}
	if r.Alive == nil {
		r.Alive = func() {}
	}
	if r.Logger == nil {
		r.Logger = slog.New(slog.DiscardHandler)
	}
	r.Path = whereNow(ctx, r)
	s, err := opening{r, mounts}.open(ctx)
	if err != nil {
		return nil, explain(r.Path, err)
	}
	return s, nil
}

// An opening is a request whose source has been located.
type opening struct {
	lookaside.Request
	mounts media.Table
}

var errOwnVolume = errors.New("it is on a CaravanFS mount; copy it to a local disk first")

func (o opening) open(ctx context.Context) (*source, error) {
	if o.mounts.Holding(o.Path).IsVolume() {
		return nil, errOwnVolume
	}
	real, err := filepath.EvalSymlinks(o.Path)
	if err != nil {
		return nil, err
	}
	if o.mounts.Holding(real).IsVolume() {
		return nil, errOwnVolume
	}
	file, err := indexFile(o.Path)
	switch {
	case err != nil:
		return nil, err
	case file == o.Path && isLink(file):
		// An index's paths start from where it really is.
		return o.openIndex(ctx, real, true)
	case file != "":
		return o.openIndex(ctx, file, file == o.Path)
	case o.Unasked:
		return nil, lookaside.ErrAbsent
	}
	return o.openFolder(ctx, real)
}

func isLink(path string) bool {
	info, err := os.Lstat(path)
	return err == nil && info.Mode()&fs.ModeSymlink != 0
}

// indexFile returns the index that path names or holds, or "" for a folder with none.
func indexFile(path string) (string, error) {
	info, err := os.Stat(path)
	if err != nil || !info.IsDir() {
		return path, err
	}
	file := filepath.Join(path, index.DefaultName)
	if _, err = os.Lstat(file); errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	return file, err
}

// openRegular never opens a FIFO or a device node.
func openRegular(path string) (*os.File, fs.FileInfo, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, nil, index.ErrNotIndex
	}
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	return f, info, err
}

// explain makes one line of the thing, the cause and the way out.
func explain(path string, err error) error {
	folder := "on its folder"
	if filepath.Base(path) == index.DefaultName {
		folder = filepath.Dir(path)
	} else if errors.As(err, new(ownIndexError)) {
		folder = path
	}
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		err = cause.Err
	}
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ENOTDIR):
		return fmt.Errorf("%s: %w", path, lookaside.ErrAbsent)
	case errors.Is(err, index.ErrNewer):
		return fmt.Errorf("%s: %w; upgrade, or run mkindex %s", path, err, folder)
	case errors.Is(err, index.ErrDamaged):
		return fmt.Errorf("%s: %w; run mkindex %s", path, err, folder)
	case errors.Is(err, index.ErrNotIndex):
		return fmt.Errorf("%s: %w; include its folder instead", path, err)
	}
	return fmt.Errorf("%s: %w", path, err)
}

// An ownIndexError is about the index that a folder keeps of itself.
type ownIndexError struct{ error }

func (e ownIndexError) Unwrap() error { return e.error }

// A liveReader reports progress, and stops when no one is waiting any more.
type liveReader struct {
	ctx   context.Context
	in    io.Reader
	alive func()
}

func (r liveReader) Read(buf []byte) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	defer r.alive()
	return r.in.Read(buf)
}
