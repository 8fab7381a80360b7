package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/control/socket"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

// sockets returns the files in a host's folder for control sockets.
func sockets(t *testing.T, m *cfstest.Mount) []string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(m.Home, ".run", "caravanfs", "*"))
	check(t, err)
	return paths
}

// lendSocket names the socket of one mount as if that mount had had another's device number. The kernel
// hands these numbers out again at once, but a test cannot choose which mount gets one.
func lendSocket(t *testing.T, from, to *cfstest.Mount) (path string) {
	t.Helper()
	device := stat(t, to.Dir).Dev
	// This name sorts before that of any daemon's own socket.
	name := fmt.Sprintf("%d-%d.0.sock", unix.Major(device), unix.Minor(device))
	path = filepath.Join(to.Home, ".run", "caravanfs", name)
	check(t, os.Link(sockets(t, from)[0], path))
	return path
}

// detach unmounts lazily, which leaves the daemon running for as long as a file is open.
func detach(t *testing.T, m *cfstest.Mount) {
	t.Helper()
	if syscall.Unmount(m.Dir, syscall.MNT_DETACH) != nil {
		_, err := m.Output(m.Command("fusermount3", "-uz", m.Dir))
		check(t, err)
	}
}

func TestCommandsPassOverTheClosingDaemonOfAnotherMount(t *testing.T) {
	o := newOffice(t, nil)
	m := o.mount()
	closing, link := o.mountFar(testbed.Shape{})
	lent := socket.Address{Path: lendSocket(t, closing, m), Owner: os.Geteuid()}
	wantEqual(t, "the cache that answers", m.Status().CacheDir, m.Cache)

	// The daemon goes on answering for some seconds, while it tries to send this file.
	need.Root(t)
	closing.Shell("ls")
	link.Cut()
	closing.Shell("echo unsent > f")
	detach(t, closing)
	isMounted := socket.NewQuery[any, bool](socket.Table[any]{}, "mounted", nil)
	cfstest.Eventually(t, "the end of the other mount", func() bool {
		mounted, _ := isMounted(t.Context(), lent)
		return !mounted
	})
	// A covered mount cannot be asked for its socket, just as root cannot ask another user's.
	if err := syscall.Mount("cover", m.Dir, "tmpfs", 0, ""); err != nil {
		need.Lacking(t, "cannot mount a tmpfs: %v", err)
	}
	defer func() { check(t, syscall.Unmount(m.Dir, syscall.MNT_DETACH)) }()
	wantEqual(t, "the cache that answers for a covered mount", m.Status().CacheDir, m.Cache)
}

func TestEndingDaemonLeavesTheNextMountAndItsSocketAlone(t *testing.T) {
	m := newOffice(t, files{"f": "text"}).mount()
	earlier, earlierSocket := m.Process, sockets(t, m)[0]
	open(t, m.Path("f"), os.O_RDONLY)
	detach(t, m)
	m.Cache = filepath.Join(m.Home, "second cache")
	m.Start()
	check(t, earlier.Stop())
	wantEqual(t, "the cache that answers", m.Status().CacheDir, m.Cache)
	if left := sockets(t, m); len(left) != 1 || left[0] == earlierSocket {
		t.Errorf("the sockets are %q, and the earlier daemon had %s", left, earlierSocket)
	}
}

func TestKeptControlReachesWhatIsMountedAtItsMountPoint(t *testing.T) {
	o := newOffice(t, nil)
	m := o.mount()
	kept, _, err := client.Find(m.Dir)
	check(t, err)
	firstSocket := sockets(t, m)[0]
	m.Stop()
	// This mount most likely gets the device number that has just become free.
	o.mount()
	if s, err := control.Status(t.Context(), kept); !errors.Is(err, client.ErrNotMounted) {
		t.Errorf("with nothing mounted, got the status of %q and %v", s.CacheDir, err)
	}
	m.Cache = filepath.Join(m.Home, "second cache")
	m.Start()
	s, err := control.Status(t.Context(), kept)
	check(t, err)
	wantEqual(t, "the cache that answers", s.CacheDir, m.Cache)
	wantEqual(t, "whether a socket's name is used again", slices.Contains(sockets(t, m), firstSocket), false)
}
