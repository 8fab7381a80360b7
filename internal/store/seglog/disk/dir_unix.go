//go:build !windows

package disk

import (
	"errors"
	"os"
	"syscall"
)

// errNoRoom is the system's other way to say ENOSPC.
const errNoRoom = syscall.EDQUOT

func syncFolder(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	err = f.Sync()
	// Some network and FUSE file systems cannot sync a folder.
	if errors.Is(err, syscall.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		err = nil
	}
	return errors.Join(err, f.Close())
}
