package walk

import (
	"io"
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/sys/eintr"
)

// Indexing is mostly system calls, so this file uses bare descriptors: os.File
// adds calls of its own, one of which on a frozen FUSE device stops the runtime.

type descriptor int

// Open opens a listed file. It does not wait if a FIFO has taken its place.
func Open(path string) (io.ReadCloser, error) { return open(path, 0) }

func open(path string, flags int) (descriptor, error) {
	fd, err := eintr.Retry(func() (int, error) {
		return unix.Open(path, flags|unix.O_RDONLY|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	})
	if err != nil {
		return -1, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	return descriptor(fd), nil
}

func (d descriptor) Read(buf []byte) (int, error) {
	n, err := eintr.Retry(func() (int, error) { return unix.Read(int(d), buf) })
	if n == 0 && len(buf) > 0 {
		err = io.EOF
	}
	return max(n, 0), err
}

func (d descriptor) Close() error { return unix.Close(int(d)) }

func (d descriptor) names() ([]string, error) {
	var buf [16 << 10]byte
	var names []string
	for {
		n, err := eintr.Retry(func() (int, error) { return unix.Getdents(int(d), buf[:]) })
		if n <= 0 {
			return names, err
		}
		_, _, names = unix.ParseDirent(buf[:n], -1, names)
	}
}

func (l *listing) read(path string) error {
	folder, err := open(path, unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer func() { _ = folder.Close() }()
	names, err := folder.names()
	l.files = make([]File, 0, len(names))
	var stat unix.Stat_t
	for _, name := range names {
		_, err := eintr.Retry(func() (int, error) {
			return 0, unix.Fstatat(int(folder), name, &stat, unix.AT_SYMLINK_NOFOLLOW)
		})
		switch kind := stat.Mode & unix.S_IFMT; {
		case err != nil:
			l.skipped.Unreadable++
		case kind == unix.S_IFREG:
			l.files = append(l.files, File{name, stat.Size, stat.Mtim.Nano()})
		case kind == unix.S_IFDIR:
			l.addOther(name, fs.ModeDir)
		case kind == unix.S_IFLNK:
			l.addOther(name, fs.ModeSymlink)
		default:
			l.addOther(name, fs.ModeIrregular)
		}
	}
	return err
}
