package disk

import (
	"os"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/sys/eintr"
)

// Sync leaves out the file's times, which would cost a commit of the file system's journal.
func (f file) Sync() error {
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	closedErr := raw.Control(func(fd uintptr) {
		_, err = eintr.Retry(func() (int, error) { return 0, unix.Fdatasync(int(fd)) })
	})
	if err != nil {
		return &os.PathError{Op: "sync", Path: f.Name(), Err: err}
	}
	return closedErr
}

// StartFlush does not wait for the write-back, so it leaves any error for the
// next Sync to report.
func (f file) StartFlush() {
	if raw, err := f.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.SyncFileRange(int(fd), 0, 0, unix.SYNC_FILE_RANGE_WRITE) })
	}
}

func (f file) Allocate(offset, length int64) error {
	return unix.Fallocate(int(f.Fd()), 0, offset, length)
}
