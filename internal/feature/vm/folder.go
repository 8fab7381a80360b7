package vm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

var errNotRegular = errors.New("it is a link or a special file; a VM uses only plain files in its own folder")

// A folder gives plain files, and none outside itself.
type folder struct{ *os.Root }

func (d folder) open(name string, flags int) (*os.File, error) {
	// The first look avoids opening a device, and the second a file swapped in meanwhile.
	info, err := d.Lstat(name)
	if err != nil {
		return nil, err
	}
	if info.Mode().IsRegular() {
		f, err := d.OpenFile(name, flags|syscall.O_NONBLOCK, 0)
		if err != nil {
			return nil, err
		}
		if info, err = f.Stat(); err == nil && info.Mode().IsRegular() {
			return f, nil
		}
		_ = f.Close()
	}
	return nil, &fs.PathError{Op: "open", Path: name, Err: errNotRegular}
}

// openIfThere returns nil for a file that is missing.
func (d folder) openIfThere(name string) (*os.File, error) {
	f, err := d.open(name, os.O_RDONLY)
	return f, unlessMissing(err)
}

func unlessMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (d folder) read(name string, most int64) ([]byte, error) {
	f, err := d.open(name, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	data, err := io.ReadAll(io.LimitReader(f, most+1))
	if int64(len(data)) > most {
		return nil, &fs.PathError{Op: "read", Path: name, Err: fmt.Errorf("it is longer than the %d bytes allowed", most)}
	}
	return data, err
}

func (d folder) names(name string) ([]string, error) {
	f, err := d.OpenFile(name, os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	return f.Readdirnames(0)
}

// create makes a new file, in the place of any that is there.
func (d folder) create(name string, fill func(*os.File) error) error {
	if err := unlessMissing(d.Remove(name)); err != nil {
		return err
	}
	f, err := d.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	return cmp.Or(fill(f), f.Close())
}

func (d folder) write(name string, data []byte) error {
	return d.create(name, func(f *os.File) error {
		_, err := f.Write(data)
		return err
	})
}

// clone copies a file. The mount shares its chunks, and fetches none of them.
func (d folder) clone(ctx context.Context, from, to string) error {
	source, err := d.open(from, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer func() { _ = source.Close() }()
	return d.create(to, func(f *os.File) error { return share(ctx, f, source) })
}

func share(ctx context.Context, to, from *os.File) error {
	// A multiple of what one recipe covers, so that whole recipes are shared.
	const step = 2 << 30
	for ctx.Err() == nil {
		n, err := unix.CopyFileRange(int(from.Fd()), nil, int(to.Fd()), nil, step, 0)
		if n == 0 || err != nil && !errors.Is(err, syscall.EINTR) {
			return err
		}
	}
	return ctx.Err()
}

// sync makes all that has been done in the mount survive a power cut.
func (d folder) sync() error {
	f, err := d.Open(".")
	if err != nil {
		return err
	}
	return cmp.Or(f.Sync(), f.Close())
}

func closeAll(files ...*os.File) {
	for _, f := range files {
		_ = f.Close()
	}
}
