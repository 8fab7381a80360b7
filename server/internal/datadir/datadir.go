// Package datadir keeps two processes from using one server's data folder, and says how full its disk is.
package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/gofrs/flock"

	"github.com/caravanfs/caravanfs/internal/store/seglog"
)

// Lock takes the folder, and makes it if it is missing.
func Lock(dir string) (unlock func() error, err error) {
	if _, err := seglog.Dir(dir); errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("%w; choose a --data that this user may write to", err)
	} else if err != nil {
		return nil, err
	}
	lock := flock.New(filepath.Join(dir, "lock"))
	if locked, err := lock.TryLock(); errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("%w; run this as the folder's owner, or choose another --data", err)
	} else if err != nil {
		return nil, err
	} else if !locked {
		return nil, fmt.Errorf("%s: the data folder is in use by another server; stop it, or choose another --data", dir)
	}
	return lock.Unlock, nil
}
