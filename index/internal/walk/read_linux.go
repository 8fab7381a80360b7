package walk

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// read asks about each name relative to the open folder and keeps no FileInfo:
// that is nearly all the work of indexing an unchanged tree.
func (l *listing) read(path string) error {
	folder, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY|unix.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	defer func() { _ = folder.Close() }()
	names, err := folder.Readdirnames(0)
	fd := int(folder.Fd())
	l.files = make([]File, 0, len(names))
	var stat unix.Stat_t
	for _, name := range names {
		if lstatAt(fd, name, &stat) != nil {
			l.skipped.Unreadable++
			continue
		}
		switch stat.Mode & unix.S_IFMT {
		case unix.S_IFREG:
			l.files = append(l.files, File{name, stat.Size, time.Unix(stat.Mtim.Unix())})
		case unix.S_IFDIR:
			l.addOther(name, os.ModeDir)
		case unix.S_IFLNK:
			l.addOther(name, os.ModeSymlink)
		default:
			l.addOther(name, os.ModeIrregular)
		}
	}
	return err
}

// lstatAt retries, since on FUSE the runtime's own signals interrupt it.
func lstatAt(folder int, name string, stat *unix.Stat_t) error {
	for {
		if err := unix.Fstatat(folder, name, stat, unix.AT_SYMLINK_NOFOLLOW); err != unix.EINTR {
			return err
		}
	}
}
