package disk

import "golang.org/x/sys/unix"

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
