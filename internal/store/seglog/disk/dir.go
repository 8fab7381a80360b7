package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// Dir returns the folder at path, and makes it if it is missing. The folder
// and the files made in it are private to their owner.
func Dir(path string) (Renamer, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if err := makeFolder(path); err != nil {
		return nil, err
	}
	return folder(path), nil
}

// makeFolder is os.MkdirAll, but its work survives a power cut.
func makeFolder(path string) error {
	parent := filepath.Dir(path)
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) || parent == path {
		return os.MkdirAll(path, 0o700)
	}
	if err := makeFolder(parent); err != nil {
		return err
	}
	if err := os.MkdirAll(path, 0o700); err != nil {
		return err
	}
	return syncFolder(parent)
}

type folder string

func (f folder) Create(name string) (File, error) { return f.open(name, os.O_CREATE|os.O_TRUNC) }
func (f folder) Open(name string) (File, error)   { return f.open(name, 0) }
func (f folder) Remove(name string) error         { return os.Remove(filepath.Join(string(f), name)) }
func (f folder) Sync() error                      { return syncFolder(string(f)) }

func (f folder) Rename(from, to string) error {
	return os.Rename(filepath.Join(string(f), from), filepath.Join(string(f), to))
}

func (f folder) open(name string, flags int) (File, error) {
	opened, err := os.OpenFile(filepath.Join(string(f), name), os.O_RDWR|flags, 0o600)
	if err != nil {
		return nil, asENOSPC(err)
	}
	return file{opened}, nil
}

func (f folder) List() ([]string, error) {
	entries, err := os.ReadDir(string(f))
	names := make([]string, len(entries))
	for i, entry := range entries {
		names[i] = entry.Name()
	}
	return names, err
}

type file struct{ *os.File }

func (f file) WriteAt(p []byte, offset int64) (int, error) {
	n, err := f.File.WriteAt(p, offset)
	if !IsFull(err) {
		return n, err
	}
	// Package os does not count the bytes that were written before the disk filled. Going by blocks finds out.
	const block = 4 << 10
	for n < len(p) {
		wrote, err := f.File.WriteAt(p[n:min(n+block, len(p))], offset+int64(n))
		n += wrote
		if err != nil {
			return n, asENOSPC(err)
		}
	}
	return n, nil
}

func (f file) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

func asENOSPC(err error) error {
	if err != nil && errors.Is(err, errNoRoom) {
		return fmt.Errorf("%w (%w)", err, syscall.ENOSPC)
	}
	return err
}
