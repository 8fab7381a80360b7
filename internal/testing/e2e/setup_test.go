package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func TestMountHelperMountsAsFstabSays(t *testing.T) {
	o := newOffice(t, files{"f": "text"})
	host := o.NewHost()
	helper, dir := filepath.Join(host.Home, "mount.caravanfs"), filepath.Join(host.Home, "-work")
	check(t, os.Symlink(cfstest.Binary(t), helper))
	_, err := host.Output(host.Command(helper, o.server.Addr+"/main", dir, "-n", "-o", "ro,_netdev,cache-size=20M,key="+o.server.Key))
	check(t, err)
	wantContent(t, filepath.Join(dir, "f"), "text")
	wantErrno(t, os.Remove(filepath.Join(dir, "f")), syscall.EROFS)
	said, err := host.Cfs("unmount", dir)
	check(t, err)
	wantText(t, said, "Nothing is pending")
}

func TestDoctorNamesEachFaultAndTheWayOut(t *testing.T) {
	o := newOffice(t, nil)
	m := o.mount()
	key := filepath.Join(m.Home, "copy.key")
	write(t, key, read(t, o.server.Key))
	check(t, os.Chmod(key, 0o600))
	doctor := []string{"doctor", "--server", o.server.Addr, "--key", key, "--mount", m.Dir}
	// The test's own folders may be in memory, which is a fault.
	said, _ := m.Cfs(doctor...)
	wantText(t, said, "ok     FUSE", "ok     key "+key, "ok     server "+o.server.Addr, "mount "+m.Dir)

	check(t, os.Chmod(key, 0o644))
	m.Run("disconnect")
	o.server.Stop()
	m.Env = append(m.Env, "XDG_STATE_HOME=/dev/shm/absent")
	said, err := m.Cfs(doctor...)
	wantRefusal(t, err, 1, "faults")
	wantText(t, said, "chmod 600", "cfs serve is running", "only memory", "FAULT  mount "+m.Dir+": it was told to work offline")
}

func TestDoctorNamesAHungMountAndEnds(t *testing.T) {
	o := newOffice(t, nil)
	m := o.mount()
	check(t, m.Signal(syscall.SIGSTOP))
	defer func() { check(t, m.Signal(syscall.SIGCONT)) }()
	// A daemon takes a moment to stop, and a request that it has read by then cannot be withdrawn.
	cfstest.Eventually(t, "the daemon to stop", func() bool {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", m.Pid()))
		return !slices.ContainsFunc(threads, func(path string) bool {
			status, _ := os.ReadFile(path)
			return !strings.Contains(string(status), "(stopped)")
		})
	})
	said, err := m.Cfs("doctor", "--mount", m.Dir, "--server", o.server.Addr, "--key", m.Path("key"))
	wantRefusal(t, err, 1, "faults")
	wantText(t, said, "ok     FUSE", "FAULT  keys: a file system does not answer",
		"FAULT  mount "+m.Dir+": its daemon does not answer", "kill -9", "umount -f")
}

func TestManualHasAPageForEachCommand(t *testing.T) {
	host := newOffice(t, nil).NewHost()
	_, err := host.Cfs("manual", "man1")
	check(t, err)
	wantText(t, read(t, filepath.Join(host.Home, "man1", "cfs-hoard-add.1")), "--priority", "cfs hoard add ~/work/photos")
	wantText(t, read(t, filepath.Join(host.Home, "man1", "cfs.1")), "WORK OFFLINE", "Settle conflicts")
	wantText(t, read(t, filepath.Join(host.Home, "man1", "cfs-mount.1")), `--cache-size\fP SIZE`, "(default: 10 GiB)")
	wantText(t, read(t, filepath.Join(host.Home, "man1", "mkindex.1")), "mkindex")
}
