// Package mediatest mounts real exFAT keys and DVDs for tests, from images and
// through FUSE drivers that can be frozen or killed. A machine that cannot do
// that skips the test, or fails it when CI is set.
package mediatest

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/sys/media"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

const patience = time.Minute

// A Medium is an image that can be plugged in and pulled out. It is gone when its test ends.
type Medium struct {
	// Point is where it was last plugged in.
	Point string

	t      testing.TB
	image  string
	isKey  bool
	loop   string
	driver *exec.Cmd
}

func newMedium(t testing.TB, tools ...string) *Medium {
	t.Helper()
	need.Tools(t, tools...)
	need.FUSE(t)
	need.Root(t)
	m := &Medium{t: t, image: filepath.Join(t.TempDir(), "image")}
	t.Cleanup(m.Pull)
	return m
}

// NewKey returns a blank exFAT key, plugged in.
func NewKey(t testing.TB, size int64) *Medium {
	t.Helper()
	m := newMedium(t, "losetup", "mkfs.exfat", "mount.exfat-fuse")
	m.isKey = true
	m.check(os.WriteFile(m.image, nil, 0o600))
	m.check(os.Truncate(m.image, size))
	m.run("mkfs.exfat", m.image)
	m.PlugElsewhere()
	return m
}

// Burn returns a DVD of folder that has only Joliet's names, in its drive.
func Burn(t testing.TB, folder string) *Medium {
	t.Helper()
	m := newMedium(t, "xorriso", "fuseiso")
	m.run("xorriso", "-rockridge", "off", "-joliet", "on", "-outdev", m.image, "-map", folder, "/")
	m.PlugElsewhere()
	return m
}

// PlugElsewhere mounts the medium at a new path.
func (m *Medium) PlugElsewhere() {
	m.t.Helper()
	m.Pull()
	point, err := os.MkdirTemp(filepath.Dir(m.image), "medium")
	m.check(err)
	m.Point = point
	m.Plug()
}

// Plug mounts the medium where it was.
func (m *Medium) Plug() {
	m.t.Helper()
	m.Pull()
	driver := exec.Command("fuseiso", "-n", "-c", "utf-8", m.image, m.Point, "-f")
	if m.isKey {
		out, err := exec.Command("losetup", "--find", "--show", m.image).Output()
		if err != nil {
			need.Lacking(m.t, "no loop device: %v", err)
		}
		m.loop = strings.TrimSpace(string(out))
		driver = exec.Command("mount.exfat-fuse", "-d", m.loop, m.Point)
	}
	driver.Env = append(os.Environ(), "HOME="+filepath.Dir(m.image))
	m.check(driver.Start())
	m.driver = driver
	m.await("the mount", func() bool { return slices.Contains(media.Mounted().Points(), m.Point) })
}

// Pull takes the medium away without warning, and leaves an empty mount point.
func (m *Medium) Pull() {
	m.t.Helper()
	if m.driver != nil {
		_ = m.driver.Process.Kill()
		_ = syscall.Unmount(m.Point, syscall.MNT_DETACH)
		_ = m.driver.Wait()
		m.driver = nil
	}
	if loop := m.loop; loop != "" {
		m.loop = ""
		m.run("losetup", "--detach", loop)
	}
}

// Eject unmounts the medium cleanly, and fails the test if something keeps it open.
func (m *Medium) Eject() {
	m.t.Helper()
	// A poll has it open for an instant.
	m.await("ejecting", func() bool { return syscall.Unmount(m.Point, 0) == nil })
	_ = m.driver.Wait()
	m.driver = nil
	m.Pull()
}

// Freeze makes every call on the medium hang until Thaw.
func (m *Medium) Freeze() { m.t.Helper(); m.check(m.driver.Process.Signal(syscall.SIGSTOP)) }

// Thaw lets calls go on.
func (m *Medium) Thaw() { m.t.Helper(); m.check(m.driver.Process.Signal(syscall.SIGCONT)) }

// Break makes every call on the medium fail, and leaves it mounted.
func (m *Medium) Break() { m.t.Helper(); m.check(m.driver.Process.Kill()) }

func (m *Medium) check(err error) {
	m.t.Helper()
	if err != nil {
		m.t.Fatal(err)
	}
}

func (m *Medium) run(name string, args ...string) {
	m.t.Helper()
	if out, err := exec.Command(name, args...).CombinedOutput(); err != nil {
		m.t.Fatalf("%s: %v: %s", name, err, out)
	}
}

func (m *Medium) await(what string, done func() bool) {
	m.t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			m.t.Fatalf("%s: waited in vain for %s", m.Point, what)
		}
	}
}
