package datadir

import "golang.org/x/sys/windows"

// Room returns the free bytes of the disk that a folder is on.
func Room(dir string) (int64, error) {
	var free uint64
	path, err := windows.UTF16PtrFromString(dir)
	if err == nil {
		err = windows.GetDiskFreeSpaceEx(path, &free, nil, nil)
	}
	return int64(free), err
}
