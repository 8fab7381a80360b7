package tree

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/sys/eintr"
)

// OnlyFolder is the flag that refuses to open anything else.
const OnlyFolder = unix.O_DIRECTORY

// openBeneath opens name without leaving root, not even by a symbolic link.
func openBeneath(root, name string, flags int) (*os.File, error) {
	folder, err := eintr.Retry(func() (int, error) {
		return unix.Open(root, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	})
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: root, Err: err}
	}
	defer func() { _ = unix.Close(folder) }()
	how := unix.OpenHow{Flags: uint64(flags | unix.O_CLOEXEC), Resolve: unix.RESOLVE_BENEATH | unix.RESOLVE_NO_MAGICLINKS}
	fd, err := eintr.Retry(func() (int, error) { return unix.Openat2(folder, name, &how) })
	switch {
	case err == nil:
		// In blocking mode the runtime does not offer the file to its poller,
		// which on FUSE would be a call to the device that nothing can interrupt.
		_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETFL, 0)
		return os.NewFile(uintptr(fd), root+"/"+name), nil
	case errors.Is(err, unix.ENOSYS), errors.Is(err, unix.EPERM), errors.Is(err, unix.EAGAIN):
		// An old kernel, a sandbox, or a rename at the same moment.
		return openInRoot(root, name, flags)
	}
	return nil, &fs.PathError{Op: "open", Path: root + "/" + name, Err: err}
}
