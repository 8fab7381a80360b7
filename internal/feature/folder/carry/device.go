package carry

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

const (
	// workFolder holds the record, and drafts: files that have no name yet.
	workFolder  = ".caravanfs-carry"
	draftPrefix = "draft-"

	// Neither waits for a writer if a FIFO has taken the place of what is meant.
	readFile   = os.O_RDONLY | syscall.O_NONBLOCK
	readFolder = os.O_RDONLY | syscall.O_DIRECTORY

	fat32MaxFile = 4<<30 - 1
	// mostSyncedSingly is where syncing the whole device becomes the faster way.
	mostSyncedSingly = 64
)

var (
	errBusy       = errors.New("another cfs carry is using it")
	errChanged    = errors.New("it has changed on the device")
	errNotRegular = errors.New("it is not a regular file")
)

// nativeTypes are the file systems that take any name, and are not meant for Windows or macOS.
var nativeTypes = []string{"ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs", "zfs", "bcachefs", "tmpfs", "overlay"}

// A device is a folder held open, so that nothing reaches the mount point
// beneath it if it is pulled out, or follows a link out of it.
type device struct {
	path string
	root *os.Root
	top  *os.File
	info fs.FileInfo
	// portable says that names must suit every system.
	portable bool
	// maxFile is the limit that its type is known to have, or zero.
	maxFile      int64
	beforeChange func() error
}

func lockDevice(at, fsType string, beforeChange func() error) (*device, error) {
	root, err := os.OpenRoot(at)
	if err != nil {
		return nil, err
	}
	d := &device{path: at, root: root, portable: !slices.Contains(nativeTypes, fsType), beforeChange: beforeChange}
	if fsType == "vfat" || fsType == "msdos" {
		d.maxFile = fat32MaxFile
	}
	if d.top, err = root.Open("."); err == nil {
		d.info, err = d.top.Stat()
	}
	// Where there are no locks, the checks before each change must do.
	if err == nil && errors.Is(unix.Flock(int(d.top.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
		err = errBusy
	}
	if err != nil {
		d.close()
		return nil, err
	}
	return d, nil
}

func (d *device) close() {
	// A child that has been forked and not yet started would otherwise keep the lock.
	_ = unix.Flock(int(d.top.Fd()), unix.LOCK_UN)
	_, _ = d.top.Close(), d.root.Close()
}

// present reports whether the device is still at its path.
func (d *device) present() bool {
	info, err := os.Stat(d.path)
	return err == nil && os.SameFile(info, d.info)
}

// change runs one step that alters the device.
func (d *device) change(do func() error) error {
	if d.beforeChange != nil {
		if err := d.beforeChange(); err != nil {
			return err
		}
	}
	return do()
}

func (d *device) mkdir(at string, mode fs.FileMode) error {
	return d.change(func() error { return d.root.Mkdir(at, mode) })
}

func (d *device) rename(from, to string) error {
	return d.change(func() error { return d.root.Rename(from, to) })
}

func (d *device) remove(at string) error {
	return d.change(func() error { return d.root.Remove(at) })
}

// displace runs do, which destroys what is at a piece's path, if at the last
// instant that is still what was seen.
func (d *device) displace(p *piece, seen fs.FileInfo, do func() error) error {
	return d.change(func() error {
		err := d.unchanged(p.Path, seen)
		if err == nil {
			return do()
		} else if errors.Is(err, errChanged) {
			p.condition = edited
		}
		return err
	})
}

// removeFolder removes only a folder, and only if it is empty.
func (d *device) removeFolder(at string) error {
	parent, err := d.root.OpenFile(path.Dir(at), readFolder, 0)
	if err != nil {
		return err
	}
	defer func() { _ = parent.Close() }()
	return d.change(func() error { return unix.Unlinkat(int(parent.Fd()), path.Base(at), unix.AT_REMOVEDIR) })
}

// write opens a file for writing with further flags, for as long as fill runs.
func (d *device) write(at string, flags int, mode fs.FileMode, fill func(*os.File) error) error {
	var f *os.File
	err := d.change(func() (err error) {
		f, err = d.root.OpenFile(at, os.O_WRONLY|syscall.O_NONBLOCK|flags, mode)
		return err
	})
	if err != nil {
		return err
	}
	return errors.Join(d.change(func() error { return fill(f) }), f.Close())
}

// dress gives a file the mode and time of the one that it is a copy of, as far
// as the device has them.
func (d *device) dress(at string, mode fs.FileMode, modTime time.Time) (fs.FileInfo, error) {
	_, _ = d.root.Chmod(at, mode.Perm()), d.root.Chtimes(at, time.Time{}, modTime)
	return d.root.Lstat(at)
}

// sync makes files and folders durable.
func (d *device) sync(paths []string) error {
	if len(paths) > mostSyncedSingly {
		if err := unix.Syncfs(int(d.top.Fd())); err != nil {
			return err
		}
		// A FUSE driver hears nothing of syncfs, and flushes its disk at any fsync.
		paths = paths[:1]
	}
	for _, at := range paths {
		f, err := d.root.OpenFile(at, readFile, 0)
		if err == nil {
			err = errors.Join(f.Sync(), f.Close())
		}
		// Not every system can sync a folder, and one may have been removed since.
		if err != nil && !isErrno(err, syscall.EINVAL, syscall.ENOTSUP, syscall.ENOENT) {
			return err
		}
	}
	return nil
}

// syncParents makes it durable that paths were given or taken away.
func (d *device) syncParents(paths []string) error {
	parents := make([]string, len(paths))
	for i, at := range paths {
		parents[i] = path.Dir(at)
	}
	slices.Sort(parents)
	return d.sync(slices.Compact(parents))
}

// clearDrafts removes what an interrupted visit left.
func (d *device) clearDrafts() error {
	folder, err := d.root.OpenFile(workFolder, readFolder, 0)
	if err != nil {
		return err
	}
	names, err := folder.Readdirnames(0)
	_ = folder.Close()
	for _, name := range names {
		if err == nil && strings.HasPrefix(name, draftPrefix) {
			err = d.remove(path.Join(workFolder, name))
		}
	}
	return err
}

// space returns the free bytes, and the unit in which files take them.
func (d *device) space() (free, block int64, err error) {
	var stat unix.Statfs_t
	err = unix.Fstatfs(int(d.top.Fd()), &stat)
	block = max(512, int64(stat.Frsize))
	return int64(stat.Bavail) * block, block, err
}

// read copies a regular file to w and hashes it. It fails with errChanged if
// the file was written to or replaced meanwhile.
func (d *device) read(ctx context.Context, at string, w io.Writer) (content.Sums, fs.FileInfo, error) {
	before, err := d.root.Lstat(at)
	if err != nil {
		return content.Sums{}, nil, err
	} else if !before.Mode().IsRegular() {
		return content.Sums{}, nil, errNotRegular
	}
	f, err := d.root.OpenFile(at, readFile, 0)
	if err != nil {
		return content.Sums{}, nil, err
	}
	defer func() { _ = f.Close() }()
	sums, err := hashCopy(ctx, w, f)
	if err == nil {
		err = d.unchanged(at, before)
	}
	return sums, before, err
}

// unchanged fails unless a path is as it was, which nil means is free.
func (d *device) unchanged(at string, was fs.FileInfo) error {
	now, err := d.root.Lstat(at)
	switch {
	case errors.Is(err, fs.ErrNotExist) && was == nil:
		return nil
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return err
	case err != nil || was == nil:
		return errChanged
	}
	// FAT's drivers give a file another inode number whenever they forget it.
	a, b := stampOf(was), stampOf(now)
	if a.Size != b.Size || a.Mtime != b.Mtime || !d.portable && a != b {
		return errChanged
	}
	return nil
}
