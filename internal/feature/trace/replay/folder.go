package replay

import (
	"errors"
	"fmt"
	"path"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/sys/eintr"
)

// A refusal is why a replay would not do what the trace says.
type refusal string

func (r refusal) Error() string { return string(r) }

const (
	errOutside refusal = "it leads out of the folder, or into another mount"
	errShared  refusal = "the file has another name, which may be outside the folder"
	errSpecial refusal = "it is a device, FIFO or socket"
	errTop     refusal = "it is the folder itself"
)

// A folder is the only way in which a replay reaches files. The kernel resolves
// each path beneath it in one call; os.Root would open every folder on the way,
// and that would be timed too.
type folder struct {
	fd int
	// linked are the files to which the replay itself has given a second name.
	linked map[uint64]bool
}

// A handle is a descriptor of something in the folder.
type handle struct {
	fd int
	// shared says that a change would show under a name that may be outside.
	shared bool
	inode  uint64
}

func openFolder(name string) (*folder, error) {
	fd, err := eintr.Retry(func() (int, error) { return unix.Open(name, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0) })
	if errors.Is(err, unix.ENOENT) {
		return nil, fmt.Errorf("%s: no such folder; make it with cfs trace prepare", name)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	f := &folder{fd: fd, linked: map[uint64]bool{}}
	probe, err := beneath(fd, ".", unix.O_PATH, 0)
	if err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("%s: %w; a replay needs to enter it, and openat2 from Linux 5.6 to stay inside", name, err)
	}
	return f, unix.Close(probe)
}

func do(call func() error) error {
	_, err := eintr.Retry(func() (int, error) { return 0, call() })
	return err
}

func beneath(dir int, at string, flags int, mode uint32) (fd int, err error) {
	how := unix.OpenHow{Flags: uint64(flags | unix.O_CLOEXEC), Resolve: unix.RESOLVE_BENEATH | unix.RESOLVE_NO_XDEV | unix.RESOLVE_NO_MAGICLINKS}
	if flags&unix.O_CREAT != 0 || flags&unix.O_TMPFILE == unix.O_TMPFILE {
		how.Mode = uint64(permissions(mode))
	}
	// A rename anywhere on the machine can make the kernel unsure of a "..".
	for range 100 {
		if fd, err = eintr.Retry(func() (int, error) { return unix.Openat2(dir, at, &how) }); !errors.Is(err, unix.EAGAIN) {
			break
		}
	}
	if errors.Is(err, unix.EXDEV) {
		return fd, errOutside
	}
	return fd, err
}

// permissions has no set-id bits, which would lend out the replayer's rights.
func permissions(mode uint32) uint32 { return mode & 0o1777 }

// find returns a handle that can neither read nor write, which the caller closes.
func (f *folder) find(at string, flags int, stat *unix.Stat_t) (handle, error) {
	fd, err := beneath(f.fd, at, unix.O_PATH|flags&(unix.O_NOFOLLOW|unix.O_DIRECTORY), 0)
	if err != nil {
		return handle{}, err
	}
	if err := do(func() error { return unix.Fstat(fd, stat) }); err != nil {
		_ = unix.Close(fd)
		return handle{}, err
	}
	return handle{fd, stat.Mode&unix.S_IFMT != unix.S_IFDIR && stat.Nlink > 1 && !f.linked[stat.Ino], stat.Ino}, nil
}

// open looks before it opens, since opening a device or truncating is harm already.
func (f *folder) open(at string, flags int, mode uint32, stat *unix.Stat_t) (h handle, err error) {
	if flags&unix.O_PATH != 0 {
		return f.find(at, flags, stat)
	}
	if makes := unix.O_CREAT | unix.O_EXCL; flags&makes != makes {
		if h, err = f.find(at, flags, stat); err == nil {
			_ = unix.Close(h.fd)
			if kind := stat.Mode & unix.S_IFMT; kind != unix.S_IFREG && kind != unix.S_IFDIR && kind != unix.S_IFLNK {
				return h, errSpecial
			} else if h.shared && flags&(unix.O_ACCMODE|unix.O_TRUNC) != unix.O_RDONLY {
				return h, errShared
			}
		} else if !errors.Is(err, unix.ENOENT) || flags&unix.O_CREAT == 0 {
			return h, err
		}
	}
	if h.fd, err = beneath(f.fd, at, flags|unix.O_NONBLOCK|unix.O_NOCTTY, mode); err != nil {
		return h, err
	}
	if err = do(func() error { return unix.Fstat(h.fd, stat) }); err != nil {
		_ = unix.Close(h.fd)
	}
	h.inode = stat.Ino
	return h, err
}

// in calls use with a path's last name and the folder that holds it.
func (f *folder) in(at string, use func(dir int, name string) error) error {
	name := path.Base(at)
	switch name {
	case ".":
		return errTop
	case "..", "/":
		return errOutside
	}
	dir, err := beneath(f.fd, path.Dir(at), unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(dir) }()
	return do(func() error { return use(dir, name) })
}

// path names exactly the handle's file, also if that is a link or has no name.
func (h handle) path() string { return "/proc/self/fd/" + strconv.Itoa(h.fd) }
