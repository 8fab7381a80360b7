package device

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/need"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/lookaside/internal/media"
)

// These tests mount real images, and so run on the real clock.

func newHostWith(t *testing.T, tools ...string) *host {
	need.Tools(t, tools...)
	need.FUSE(t)
	need.Root(t)
	t.Parallel()
	return newHost(t)
}

func (h *host) run(name string, args ...string) string {
	h.Helper()
	out, err := exec.Command(name, args...).CombinedOutput()
	if err != nil {
		h.Fatalf("%s: %v: %s", name, err, out)
	}
	return strings.TrimSpace(string(out))
}

// serve runs a FUSE driver in the foreground until the test ends.
func (h *host) serve(point, driver string, args ...string) *os.Process {
	h.Helper()
	cmd := exec.Command(driver, args...)
	cmd.Env = append(os.Environ(), "HOME="+h.TempDir())
	h.check(cmd.Start())
	h.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = syscall.Unmount(point, syscall.MNT_DETACH)
		_ = cmd.Wait()
	})
	h.eventually("the mount", func() bool { return slices.Contains(media.Mounted().Points(), point) })
	return cmd.Process
}

// burn mounts folder as a DVD that has only Joliet's names.
func (h *host) burn(folder string) (point string, driver *os.Process) {
	image, point := h.TempDir()+"/dvd.iso", h.TempDir()
	h.run("xorriso", "-rockridge", "off", "-joliet", "on", "-outdev", image, "-map", folder, "/")
	return point, h.serve(point, "fuseiso", "-n", "-c", "utf-8", image, point, "-f")
}

func TestRealDVDServesFilesWhoseNamesItCut(t *testing.T) {
	h := newHostWith(t, "xorriso", "fuseiso")
	long := strings.Repeat("a long name ", 8)
	tree := files{long + "1.txt": "one", long + "2.txt": "two", long + "folder/what?": "three", "disk": large}
	master := h.newDevice(tree)
	h.mkindex(master, index.Options{})
	dvd, _ := h.burn(master)
	if _, err := os.Stat(dvd + "/" + long + "1.txt"); err == nil {
		t.Fatal("the DVD kept the long name")
	}
	h.include(dvd)
	h.requireAll(tree)
	// Ejecting fails while anything is open, which a poll is for an instant.
	h.eventually("ejecting", func() bool { return syscall.Unmount(dvd, 0) == nil })
	h.await(lookaside.Absent)
}

func TestRealDeviceThatFreezesOrDiesOnlyCostsTime(t *testing.T) {
	h := newHostWith(t, "xorriso", "fuseiso")
	tree := files{}
	for i := range 10 {
		tree[fmt.Sprint(i)] = fmt.Sprint("file ", i)
	}
	master := h.newDevice(tree)
	h.mkindex(master, index.Options{})
	dvd, driver := h.burn(master)
	h.include(dvd)
	h.include(master)
	state := func() lookaside.State { return h.List()[0].State }

	h.check(driver.Signal(syscall.SIGSTOP))
	h.eventually("setting aside", func() bool {
		h.requireAll(tree)
		return state() == lookaside.SetAside
	})
	h.check(driver.Signal(syscall.SIGCONT))
	h.eventually("recovery", func() bool { return state() == lookaside.Ready })

	h.check(driver.Kill())
	h.eventually("setting aside", func() bool {
		h.requireAll(tree)
		return state() == lookaside.SetAside
	})
}

func TestRealExFATKeyIsIndexedAndServes(t *testing.T) {
	h := newHostWith(t, "losetup", "mkfs.exfat", "mount.exfat-fuse")
	image, key := h.newDevice(files{"image": ""})+"/image", h.TempDir()
	h.check(os.Truncate(image, 16<<20))
	h.run("mkfs.exfat", image)
	out, err := exec.Command("losetup", "--find", "--show", image).Output()
	if err != nil {
		need.Lacking(t, "no loop device: %v", err)
	}
	loop := strings.TrimSpace(string(out))
	t.Cleanup(func() { h.run("losetup", "--detach", loop) })
	h.serve(key, "mount.exfat-fuse", "-d", loop, key)

	h.write(key, sample)
	h.mkindex(key, index.Options{})
	// The same size, and as soon as can be: only the time can give it away.
	edited := files{"readme": "READ ME"}
	h.write(key, edited)
	report, err := index.Build(t.Context(), key, index.Options{})
	if err != nil || report.Hashed != 1 {
		t.Errorf("rerun: %+v, %v", report, err)
	}
	h.include(key)
	h.requireAll(files{"readme": edited["readme"], "img/disk": large})
}
