//go:build linux

package homedir

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"github.com/gofrs/flock"
	"golang.org/x/sys/unix"
)

// The first release kept caches in the XDG cache folder, which cleaners empty. They are moved from there.

// These end the names of a cache's two copies while it moves to another disk.
const (
	arriving = ".arriving"
	departed = ".departed"
)

func oldCaches() string {
	dir, err := os.UserCacheDir()
	if err != nil {
		return ""
	}
	return filepath.Join(dir, "caravanfs")
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// Disposable returns the caches that are still where cleaners may delete them.
func Disposable() (caches []string) {
	dir := oldCaches()
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		cache := filepath.Join(dir, entry.Name())
		if filepath.Ext(cache) != departed && exists(filepath.Join(cache, "log")) && exists(filepath.Join(cache, "lock")) {
			caches = append(caches, cache)
		}
	}
	return caches
}

// Cache returns the path of the cache with a name. It first moves the first release's caches
// to their new place. If this one cannot move, it says so and returns the old place.
func Cache(name string, warn func(string)) (string, error) {
	caches, err := State(Caches)
	if err != nil {
		return "", err
	}
	place := filepath.Join(caches, name)
	if err := finishMove(filepath.Join(oldCaches(), name), place); err != nil {
		return "", err
	}
	for _, old := range Disposable() {
		to := filepath.Join(caches, filepath.Base(old))
		if to != place {
			// Copying can take long, so that waits for the cache's own mount.
			_ = move(old, to, false)
		} else if exists(to) {
			warn(fmt.Sprintf("%s is another cache of this volume, which may hold pending work; mount it once with --cache.", old))
		} else if err := move(old, to, true); errors.Is(err, errInUse) {
			return old, nil
		} else if err != nil {
			warn(fmt.Sprintf("The cache stays in %s, where a cleaner may delete it, since it cannot be moved: %v", old, err))
			return old, nil
		}
	}
	return place, nil
}

var errInUse = errors.New("it is mounted")

func move(from, to string, mayCopy bool) error {
	lock := flock.New(filepath.Join(from, "lock"))
	if locked, err := lock.TryLock(); !locked {
		return errors.Join(errInUse, err)
	}
	defer func() { _ = lock.Close() }()
	if exists(to) {
		return os.ErrExist
	} else if err := os.MkdirAll(filepath.Dir(to), 0o700); err != nil {
		return err
	}
	// A link to another disk stays one.
	if target, err := filepath.EvalSymlinks(from); err != nil {
		return err
	} else if info, _ := os.Lstat(from); info != nil && !info.IsDir() {
		if err := os.Symlink(target, to); err != nil {
			return err
		}
		return errors.Join(syncDisk(filepath.Dir(to)), os.Remove(from))
	}
	err := os.Rename(from, to)
	if errors.Is(err, syscall.EXDEV) && mayCopy {
		return copyOver(from, to)
	} else if err != nil {
		return err
	}
	return syncFolder(filepath.Dir(to))
}

// copyOver leaves one whole cache under a usual name, or else both copies whole under the names that finishMove knows.
func copyOver(from, to string) error {
	copied := to + arriving
	err := os.RemoveAll(copied)
	if err == nil {
		err = os.Mkdir(copied, 0o700)
	}
	if err == nil {
		err = os.CopyFS(copied, os.DirFS(from))
	}
	if err == nil {
		err = syncDisk(copied)
	}
	if err == nil {
		err = os.Rename(from, from+departed)
	}
	if err != nil {
		return errors.Join(err, os.RemoveAll(copied))
	} else if err := syncFolder(filepath.Dir(from)); err != nil {
		return err
	}
	return finishMove(from, to)
}

// finishMove ends a copy that is whole. One that is not still has its original.
func finishMove(from, to string) error {
	if exists(to+arriving) && !exists(from) && !exists(to) {
		if err := os.Rename(to+arriving, to); err != nil {
			return err
		} else if err := syncFolder(filepath.Dir(to)); err != nil {
			return err
		}
	}
	if !exists(to) {
		return nil
	}
	return os.RemoveAll(from + departed)
}

func syncFolder(path string) error { return withFolder(path, (*os.File).Sync) }

func syncDisk(path string) error {
	return withFolder(path, func(f *os.File) error { return unix.Syncfs(int(f.Fd())) })
}

func withFolder(path string, do func(*os.File) error) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(do(f), f.Close())
}
