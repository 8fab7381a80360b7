package faultdisk

import (
	"io"
	"io/fs"
	"slices"
	"syscall"
)

type file struct {
	disk   *Disk
	node   *inode
	closed bool
}

// do runs one call on an open file, under the disk's lock.
func (f *file) do(call func() error) error {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	if f.closed {
		return fs.ErrClosed
	}
	return call()
}

func (f *file) mutate(call func() error) error {
	return f.do(func() error {
		if err := f.disk.mutate(); err != nil {
			return err
		}
		return call()
	})
}

func (f *file) ReadAt(p []byte, offset int64) (n int, err error) {
	err = f.do(func() error {
		if n = copy(p, f.node.data[min(offset, int64(len(f.node.data))):]); n < len(p) {
			return io.EOF
		}
		return nil
	})
	return n, err
}

func (f *file) WriteAt(p []byte, offset int64) (n int, err error) {
	err = f.mutate(func() error {
		n = len(p)
		if f.disk.capacity > 0 {
			limit := int64(len(f.node.data)) + max(f.disk.capacity-f.disk.used(), 0)
			n = int(min(int64(n), max(limit-offset, 0)))
		}
		if n > 0 {
			f.node.change(change{offset: offset, data: slices.Clone(p[:n])})
		}
		if n < len(p) {
			return syscall.ENOSPC
		}
		return nil
	})
	return n, err
}

func (f *file) Truncate(size int64) error {
	return f.mutate(func() error {
		f.node.change(change{offset: size, truncate: true})
		return nil
	})
}

func (f *file) Sync() error {
	return f.mutate(func() error {
		f.disk.syncs++
		if err := f.disk.syncError; err != nil {
			f.disk.syncError, f.node.unsynced = nil, nil
			return err
		}
		f.node.sync()
		return nil
	})
}

func (f *file) Size() (size int64, err error) {
	err = f.do(func() error {
		size = int64(len(f.node.data))
		return nil
	})
	return size, err
}

func (f *file) Close() error {
	return f.do(func() error {
		f.closed = true
		f.disk.open--
		return nil
	})
}
