package exporter

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

var specialKinds = map[volume.Kind]uint32{
	volume.FIFO: unix.S_IFIFO, volume.Socket: unix.S_IFSOCK, volume.CharDevice: unix.S_IFCHR, volume.BlockDevice: unix.S_IFBLK,
}

// in runs do with a descriptor of the folder that holds an item.
func (r *run) in(it item, do func(at int) error) error {
	dir, err := r.root.Open(it.dir)
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()
	return do(int(dir.Fd()))
}

func (r *run) write(ctx context.Context, items []item) error {
	files := &fetcher{run: r}
	defer files.abandon()
	for _, it := range items {
		var err error
		switch device := it.Kind == volume.CharDevice || it.Kind == volume.BlockDevice; {
		case it.Kind == volume.File:
			err = files.add(ctx, it)
		case device && !r.Privileged:
			r.notePlain()
		default:
			err = r.note(it, r.in(it, func(at int) error { return r.make(at, it) }))
		}
		if err != nil {
			return err
		}
	}
	return files.flush(ctx)
}

func (r *run) make(at int, it item) (err error) {
	switch it.Kind {
	case volume.Dir:
		if err = unix.Mkdirat(at, it.name, 0o700); it.path() == "lost+found" && errors.Is(err, fs.ErrExist) {
			// Setting the mode would follow a link of that name.
			var there unix.Stat_t
			if unix.Fstatat(at, it.name, &there, unix.AT_SYMLINK_NOFOLLOW) == nil && there.Mode&unix.S_IFMT == unix.S_IFDIR {
				return nil
			}
		}
		return err
	case volume.Symlink:
		err = unix.Symlinkat(it.Target, at, it.name)
	default:
		err = unix.Mknodat(at, it.name, specialKinds[it.Kind]|0o600, int(it.Rdev))
	}
	if err != nil {
		return err
	}
	return r.setAttrs(at, it.name, it.Node)
}

// setAttrs passes over what the disk or the user cannot have.
func (r *run) setAttrs(at int, name string, n *volume.Node) error {
	var failed error
	try := func(err error) bool {
		if err != nil && !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, fs.ErrPermission) && !errors.Is(err, syscall.EINVAL) {
			failed = errors.Join(failed, err)
		}
		return err == nil
	}
	if os.Geteuid() == 0 {
		try(unix.Fchownat(at, name, int(n.UID), int(n.GID), unix.AT_SYMLINK_NOFOLLOW))
	}
	whole, mode := len(n.Xattrs) == 0 || r.setXattrs(at, name, n), n.Mode
	if setID := uint32(unix.S_ISUID | unix.S_ISGID); !r.Privileged && n.Kind != volume.Dir && mode&setID != 0 {
		whole, mode = false, mode&^setID
	}
	if n.Kind != volume.Symlink {
		try(unix.Fchmodat(at, name, mode, 0))
	}
	times := []unix.Timespec{{Sec: n.Atime.Sec, Nsec: int64(n.Atime.Nsec)}, {Sec: n.Mtime.Sec, Nsec: int64(n.Mtime.Nsec)}}
	if try(unix.UtimesNanoAt(at, name, times, unix.AT_SYMLINK_NOFOLLOW)); !whole {
		r.notePlain()
	}
	return failed
}

func (r *run) setXattrs(at int, name string, n *volume.Node) (all bool) {
	if n.Kind != volume.File && n.Kind != volume.Dir {
		return false
	}
	fd, err := unix.Openat(at, name, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Close(fd) }()
	all = true
	for _, x := range n.Xattrs {
		allowed := r.Privileged || strings.HasPrefix(x.Name, "user.")
		all = allowed && unix.Fsetxattr(fd, x.Name, []byte(x.Value), 0) == nil && all
	}
	return all
}

// A partFile has its real name only once it is complete. Its first error sticks.
type partFile struct {
	item
	file *os.File
	err  error
}

func (p *partFile) partName() string { return ".cfs-export-" + p.ID.String() }

func (r *run) begin(it item) *partFile {
	p := &partFile{item: it}
	if p.file, p.err = r.root.OpenFile(it.dir+"/"+p.partName(), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); p.err == nil {
		p.err = p.file.Truncate(it.Content.Size)
	}
	return p
}

// end names the file, or removes it if anything has gone wrong.
func (r *run) end(p *partFile) error {
	if p.file == nil {
		return p.err
	}
	err := errors.Join(p.err, p.file.Close())
	if err == nil {
		err = r.in(p.item, func(at int) error {
			if err := r.setAttrs(at, p.partName(), p.Node); err != nil {
				return err
			}
			// A disk that folds case may have the name already.
			if unix.Fstatat(at, p.name, new(unix.Stat_t), unix.AT_SYMLINK_NOFOLLOW) == nil {
				return syscall.EEXIST
			}
			return unix.Renameat(at, p.partName(), at, p.name)
		})
	}
	if err != nil {
		_ = r.root.Remove(p.dir + "/" + p.partName())
	}
	return err
}
