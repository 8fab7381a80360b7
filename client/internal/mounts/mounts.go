// Package mounts reads the kernel's table of CaravanFS mounts, which is the
// only record of them.
package mounts

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

// Name is the file system's type, after "fuse.".
const Name = "caravanfs"

// ErrNone says that a path is not in a mount.
var ErrNone = errors.New("not in a CaravanFS mount")

// A Mount is one line of the table.
type Mount struct {
	Point  string
	Owner  int
	device string
}

// All returns the mounts, those on top last.
func All() ([]Mount, error) {
	table, err := mountinfo.GetMounts(mountinfo.FSTypeFilter("fuse." + Name))
	var all []Mount
	for _, line := range table {
		if line.Root != "/" {
			continue
		}
		m := Mount{Point: line.Mountpoint, device: fmt.Sprintf("%d-%d", line.Major, line.Minor)}
		for option := range strings.SplitSeq(line.VFSOptions, ",") {
			if uid, ok := strings.CutPrefix(option, "user_id="); ok {
				m.Owner, _ = strconv.Atoi(uid)
			}
		}
		all = append(all, m)
	}
	return all, err
}

// At returns the mount that is on top at a mount point. It sends that mount no request.
func At(point string) (Mount, error) {
	all, err := All()
	if err != nil {
		return Mount{}, err
	}
	if m, within, _ := holding(all, point); within == "." {
		return m, nil
	}
	return Mount{}, fmt.Errorf("%s: %w", point, ErrNone)
}

// Holding returns the mount that a path lies in, and the path within it. The
// path need not exist, and the mount need not be alive.
func Holding(path string) (m Mount, within string, found bool, err error) {
	all, err := All()
	if err != nil {
		return m, "", false, err
	}
	if path, err = filepath.Abs(path); err != nil {
		return m, "", false, err
	}
	// A link inside a mount is meant itself; one outside may lead into it.
	if m, within, found = holding(all, filepath.Join(Resolve(filepath.Dir(path)), filepath.Base(path))); !found {
		m, within, found = holding(all, Resolve(path))
	}
	return m, within, found, nil
}

func holding(all []Mount, path string) (best Mount, within string, found bool) {
	for _, m := range all {
		if rel, err := filepath.Rel(m.Point, path); err == nil && filepath.IsLocal(rel) && len(m.Point) >= len(best.Point) {
			best, within, found = m, rel, true
		}
	}
	return best, within, found
}

// Resolve follows the links in as much of an absolute path as can be reached.
func Resolve(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil || path == "/" {
		return resolved
	}
	return filepath.Join(Resolve(filepath.Dir(path)), filepath.Base(path))
}

// NewSocket returns a path for the mount's control socket that no other daemon has had, or will have.
func (m Mount) NewSocket() string {
	return filepath.Join(m.socketFolders()[0], m.device+"."+rand.Text()+".sock")
}

// Sockets returns the control sockets of the mount and of earlier ones that had its device number.
func (m Mount) Sockets() (paths []string) {
	for _, folder := range m.socketFolders() {
		entries, _ := os.ReadDir(folder)
		for _, entry := range entries {
			if strings.HasPrefix(entry.Name(), m.device+".") {
				paths = append(paths, filepath.Join(folder, entry.Name()))
			}
		}
	}
	return paths
}

// socketFolders returns where the owner's daemons listen, the best place first.
func (m Mount) socketFolders() (folders []string) {
	if dir := os.Getenv("XDG_RUNTIME_DIR"); filepath.IsAbs(dir) && ownedBy(dir, m.Owner) {
		folders = append(folders, filepath.Join(dir, Name))
	}
	// A mount from fstab can come before /tmp is emptied at boot, and outlasts root's logins.
	if m.Owner == 0 && ownedBy("/run", 0) && unix.Access("/run", unix.W_OK) == nil {
		folders = append(folders, filepath.Join("/run", Name))
	}
	if dir := fmt.Sprintf("/run/user/%d", m.Owner); ownedBy(dir, m.Owner) {
		folders = append(folders, filepath.Join(dir, Name))
	}
	return append(folders, fmt.Sprintf("/tmp/%s-%d", Name, m.Owner))
}

func ownedBy(path string, uid int) bool {
	var st syscall.Stat_t
	return syscall.Stat(path, &st) == nil && int(st.Uid) == uid
}

// Dead reports whether the mount's daemon has gone. The kernel never answers
// statfs from its cache.
func (m Mount) Dead() bool {
	err := syscall.Statfs(m.Point, new(syscall.Statfs_t))
	return errors.Is(err, syscall.ENOTCONN) || errors.Is(err, syscall.ECONNABORTED)
}

// Helper returns the path of the program through which users mount.
func Helper() (string, error) {
	for _, name := range []string{"fusermount3", "/bin/fusermount3", "fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("fusermount3 is missing, and only root can mount without it; install the package fuse3")
}

// Unmount takes the mount out of the table unless programs still use it.
func (m Mount) Unmount() (err error) {
	// A program that has just ended, or just been forked, lets go a moment later.
	const tries = 8
	retry := wake.Backoff{First: 6 * time.Millisecond, Longest: time.Second}
	for range tries {
		if err = m.remove(0, "-u"); err == nil {
			break
		}
		time.Sleep(retry.Next())
	}
	return err
}

// Detach takes the mount out of the table even if programs still use it.
func (m Mount) Detach() error { return m.remove(syscall.MNT_DETACH, "-uz") }

func (m Mount) remove(flags int, helperFlags string) error {
	if err := syscall.Unmount(m.Point, flags); err == nil {
		return nil
	} else if !errors.Is(err, syscall.EPERM) {
		return fmt.Errorf("%s: cannot unmount: %w", m.Point, err)
	}
	helper, err := Helper()
	if err != nil {
		return err
	}
	if output, err := exec.Command(helper, helperFlags, "--", m.Point).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: cannot unmount: %s", m.Point, strings.TrimSpace(string(output)))
	}
	return nil
}
