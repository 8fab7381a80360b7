package carry

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/caravanfs/caravanfs/internal/sys/media"
)

// ErrAbsent says that the device is not plugged in.
var ErrAbsent = errors.New("the device is not plugged in")

// openDevice opens the device if it is there. With create, its folder may be new.
func (j Job) openDevice(create bool) (*device, error) {
	at, err := media.RealPath(j.Device)
	if errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("%s: %w, or the folder above it is missing", j.Device, ErrAbsent)
	} else if err != nil {
		return nil, j.unreachable(err)
	}
	mounts := media.Mounted()
	holder := mounts.Holding(at)
	if holder.IsVolume() || slices.ContainsFunc(mounts.Volumes(), func(m media.Mount) bool { return media.Within(m.Point, at) }) {
		return nil, fmt.Errorf("%s: it is in a CaravanFS mount, or has one in it; name a folder on the device", j.Device)
	}
	vacant, err := isVacant(at)
	switch {
	case err != nil:
		return nil, j.unreachable(err)
	case vacant && !create:
		return nil, fmt.Errorf("%s: %w, or nothing was carried onto it", j.Device, ErrAbsent)
	case vacant && !j.New && j.Memory.LooksUnplugged(at, holder):
		return nil, fmt.Errorf("%s: %w; to fill this folder on the machine's own disk, add --new", j.Device, ErrAbsent)
	case vacant:
		if err := os.Mkdir(at, 0o755); err != nil && !errors.Is(err, os.ErrExist) {
			return nil, j.unreachable(err)
		}
	}
	d, err := lockDevice(at, holder.Type, j.beforeChange)
	if err != nil {
		return nil, j.unreachable(err)
	}
	// It may have been unmounted between the look and the opening.
	if media.Mounted().Holding(at) != holder {
		d.close()
		return nil, fmt.Errorf("%s: %w", j.Device, ErrAbsent)
	}
	return d, nil
}

func (j Job) unreachable(err error) error {
	if isUnplugged(err) {
		return fmt.Errorf("%s: %w (%w)", j.Device, ErrAbsent, cause(err))
	}
	return fmt.Errorf("%s: %w", j.Device, cause(err))
}

// isVacant reports whether a folder is missing or empty.
func isVacant(path string) (bool, error) {
	folder, err := os.OpenFile(path, readFolder, 0)
	if err == nil {
		_, err = folder.Readdirnames(1)
		_ = folder.Close()
	}
	if errors.Is(err, io.EOF) || errors.Is(err, os.ErrNotExist) {
		return true, nil
	}
	return false, err
}
