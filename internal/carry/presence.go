package carry

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/media"
)

// ErrAbsent says that the device is not plugged in.
var ErrAbsent = errors.New("the device is not plugged in")

// mediaFolders hold mount points and nothing else.
var mediaFolders = []string{"/media", "/run/media", "/mnt"}

// openDevice opens the device if it is there. With create, its folder may be new.
func (j Job) openDevice(create bool) (*device, error) {
	at, err := realPath(j.Device)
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
	case vacant && !j.New && j.looksUnplugged(at, holder):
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

// looksUnplugged tells what a device leaves behind from a blank device or a new folder.
func (j Job) looksUnplugged(at string, holder media.Mount) bool {
	inMediaFolder := func(path string) bool {
		return slices.ContainsFunc(mediaFolders, func(folder string) bool {
			return path != folder && media.Within(path, folder)
		})
	}
	if holder.Point == at || inMediaFolder(holder.Point) || holder.Point == "/mnt" && media.Within(at, "/mnt") {
		return false
	}
	return inMediaFolder(at) || at == "/mnt" || j.remembers(at) && !holder.IsRemovable()
}

// realPath resolves a path whose last name need not exist.
func realPath(path string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	if real, err := filepath.EvalSymlinks(path); !errors.Is(err, os.ErrNotExist) {
		return real, err
	}
	parent, err := filepath.EvalSymlinks(filepath.Dir(path))
	return filepath.Join(parent, filepath.Base(path)), err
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

func (j Job) note(device string) string {
	return filepath.Join(j.Memory, fmt.Sprintf("%x", blake3.Sum256([]byte(device))))
}

func (j Job) remembers(device string) bool {
	_, err := os.Stat(j.note(device))
	return j.Memory != "" && err == nil
}

// remember is a precaution, so a home folder that cannot be written stops nothing.
func (j Job) remember(device string) {
	if j.Memory != "" && !j.remembers(device) && os.MkdirAll(j.Memory, 0o700) == nil {
		_ = os.WriteFile(j.note(device), []byte(device+"\n"), 0o600)
	}
}
