//go:build !windows

package datadir

import "golang.org/x/sys/unix"

// Room returns the free bytes of the disk that a folder is on.
func Room(dir string) (int64, error) {
	var fs unix.Statfs_t
	err := unix.Statfs(dir, &fs)
	return int64(fs.Bavail) * int64(fs.Bsize), err
}
