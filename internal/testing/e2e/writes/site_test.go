package writes

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

const (
	kib   = 1 << 10
	mib   = 1 << 20
	page  = 4 * kib
	chunk = 256 * kib

	// tinyCache is the least that a mount takes.
	tinyCache = 8 * mib
	patience  = 3 * time.Minute
)

// noise returns bytes that do not compress, and that differ with the name.
func noise(name string, size int) []byte {
	var seed [32]byte
	copy(seed[:], name)
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(seed).Read(data)
	return data
}

// files has contents by name.
type files map[string][]byte

// A site is a server, on which hosts can be mounted.
type site struct {
	*cfstest.Cluster
	t      *testing.T
	server *cfstest.Server
}

func newSite(t *testing.T, served files) *site {
	s := &site{Cluster: cfstest.New(t), t: t}
	source := s.NewDir("source")
	for name, data := range served {
		cfstest.Check(t, os.WriteFile(filepath.Join(source, name), data, 0o644))
	}
	s.server = s.Serve("--import", source)
	return s
}

// A host is a mount. It is steered through its socket, since starting a program
// closes a copy of each of this process's descriptors, and a close saves the file.
type host struct {
	*cfstest.Mount
	t       *testing.T
	control *client.Control
}

// host mounts the volume, and lists it so that its names are known offline.
func (s *site) host(flags ...string) *host {
	s.t.Helper()
	h := &host{Mount: s.Mount(s.server, rig.MountOptions{Flags: flags}), t: s.t}
	var err error
	h.control, _, err = client.Find(h.Dir)
	cfstest.Check(s.t, err)
	_, err = os.ReadDir(h.Dir)
	cfstest.Check(s.t, err)
	return h
}

func cacheSize(size int) string { return fmt.Sprint("--cache-size=", size) }

func (h *host) status() api.Status {
	h.t.Helper()
	status, err := control.Status(h.t.Context(), h.control)
	cfstest.Check(h.t, err)
	return status
}

func (h *host) trySync() error {
	_, err := control.Sync(h.t.Context(), h.control, patience)
	return err
}

func (h *host) sync() {
	h.t.Helper()
	cfstest.Check(h.t, h.trySync())
}

func (h *host) disconnect() {
	h.t.Helper()
	_, err := control.Link(h.t.Context(), h.control, control.Disconnect)
	cfstest.Check(h.t, err)
}

func (h *host) reconnect() {
	h.t.Helper()
	cfstest.Eventually(h.t, h.Name+" to reconnect", func() bool {
		status, err := control.Link(h.t.Context(), h.control, control.Reconnect)
		return err == nil && status.Connected
	})
}

func (h *host) conflicts() []api.Conflict {
	h.t.Helper()
	conflicts, err := control.Conflicts(h.t.Context(), h.control)
	cfstest.Check(h.t, err)
	return conflicts
}

// open opens or creates a file, until the test ends.
func (h *host) open(name string) *os.File {
	h.t.Helper()
	f, err := os.OpenFile(h.Path(name), os.O_RDWR|os.O_CREATE, 0o644)
	cfstest.Check(h.t, err)
	h.t.Cleanup(func() { _ = f.Close() })
	return f
}

func (h *host) read(name string) []byte {
	h.t.Helper()
	data, err := os.ReadFile(h.Path(name))
	cfstest.Check(h.t, err)
	return data
}

func (h *host) want(all files) {
	h.t.Helper()
	for name, want := range all {
		if err := compare(h.read(name), want, 0); err != nil {
			h.t.Fatalf("%s on %s: %v", name, h.Name, err)
		}
	}
}

// compare describes how two ranges differ, which both start at an offset.
func compare(got, want []byte, offset int) error {
	if bytes.Equal(got, want) {
		return nil
	}
	if len(got) != len(want) {
		return fmt.Errorf("it ends at %#x, want %#x", offset+len(got), offset+len(want))
	}
	first, last := 0, len(got)-1
	for got[first] == want[first] {
		first++
	}
	for got[last] == want[last] {
		last--
	}
	return fmt.Errorf("it differs from %#x to %#x: got %.8x, want %.8x", offset+first, offset+last, got[first:], want[first:])
}

// fillCache writes to a file until an offline host refuses even one page.
func (h *host) fillCache(name string) {
	h.t.Helper()
	f, err := os.OpenFile(h.Path(name), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if errors.Is(err, syscall.ENOSPC) {
		return
	}
	cfstest.Check(h.t, err)
	for _, size := range []int{chunk, page} {
		for err = nil; err == nil; {
			_, err = f.Write(noise(fmt.Sprint(rand.Uint64()), size))
		}
		wantErrno(h.t, err, syscall.ENOSPC)
	}
	if err := f.Close(); !errors.Is(err, syscall.ENOSPC) {
		cfstest.Check(h.t, err)
	}
}

func wantErrno(t *testing.T, err error, want syscall.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got the error %v, want %v", err, want)
	}
}

// diskUsage returns the room that a folder takes, while its files may come and go.
func diskUsage(dir string) (size int) {
	_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
		var st syscall.Stat_t
		if syscall.Lstat(path, &st) == nil {
			size += int(st.Blocks) * 512
		}
		return nil
	})
	return size
}

// A smallDisk is a file system for a cache. The cluster unmounts it.
type smallDisk struct {
	t   *testing.T
	dir string
}

func (s *site) smallDisk(size int) smallDisk {
	s.t.Helper()
	need.Root(s.t)
	d := smallDisk{s.t, s.NewDir("disk")}
	if err := syscall.Mount("tmpfs", d.dir, "tmpfs", 0, fmt.Sprint("size=", size)); err != nil {
		need.Lacking(s.t, "cannot mount a tmpfs: %v", err)
	}
	return d
}

func (d smallDisk) cache() string     { return filepath.Join(d.dir, "cache") }
func (d smallDisk) cacheFlag() string { return "--cache=" + d.cache() }
func (d smallDisk) ballast() string   { return filepath.Join(d.dir, "ballast") }

// fillUp takes the last byte of room, as another program might.
func (d smallDisk) fillUp() {
	d.t.Helper()
	f, err := os.OpenFile(d.ballast(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	for block := make([]byte, mib); err == nil; {
		_, err = f.Write(block)
	}
	wantErrno(d.t, err, syscall.ENOSPC)
	cfstest.Check(d.t, f.Close())
}

func (d smallDisk) makeRoom() {
	d.t.Helper()
	cfstest.Check(d.t, os.RemoveAll(d.ballast()))
}
