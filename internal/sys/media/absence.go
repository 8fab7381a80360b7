package media

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/sys/homedir"
)

// mediaFolders hold mount points and nothing else.
var mediaFolders = []string{"/media", "/run/media", "/mnt"}

// A Memory is a folder in which this host notes the paths that it has filled, so as to know
// their mount points when their disks are gone. The empty Memory remembers nothing.
type Memory string

// UsersMemory is this user's memory of the folders that cfs carry, cfs backup and cfs vm have filled.
func UsersMemory() Memory {
	// With no home folder the path is empty, and nothing is remembered.
	dir, _ := homedir.State("carried")
	return Memory(dir)
}

// LooksUnplugged tells what an unplugged disk leaves behind from a blank disk or a new folder.
// The path comes from RealPath, is missing or empty, and lies on holder.
func (m Memory) LooksUnplugged(path string, holder Mount) bool {
	if holder.Point == path || inMediaFolder(holder.Point) || holder.Point == "/mnt" && Within(path, "/mnt") {
		return false
	}
	return inMediaFolder(path) || path == "/mnt" || m.has(path) && !holder.IsRemovable()
}

func inMediaFolder(path string) bool {
	return slices.ContainsFunc(mediaFolders, func(folder string) bool {
		return path != folder && Within(path, folder)
	})
}

// Remember notes a path from RealPath. It is a precaution, so a home folder that cannot be written stops nothing.
func (m Memory) Remember(path string) {
	if m != "" && !m.has(path) && os.MkdirAll(string(m), 0o700) == nil {
		_ = os.WriteFile(m.note(path), []byte(path+"\n"), 0o600)
	}
}

func (m Memory) has(path string) bool {
	_, err := os.Stat(m.note(path))
	return m != "" && err == nil
}

func (m Memory) note(path string) string {
	return filepath.Join(string(m), fmt.Sprintf("%x", blake3.Sum256([]byte(path))))
}

// RealPath resolves a path whose last name need not exist.
func RealPath(path string) (string, error) {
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
