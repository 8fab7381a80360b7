package venus

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/server"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A world is a real server and its clients in one process, with links and
// disks that fail on request.
type world struct {
	t       *testing.T
	dir     string
	options server.Options
	server  *server.Server
	address atomic.Pointer[string]
	key     *rpc.Key
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newWorld(t *testing.T, options ...func(*server.Options)) *world {
	w := &world{t: t, dir: t.TempDir()}
	for _, set := range options {
		set(&w.options)
	}
	w.start()
	t.Cleanup(w.stop)
	var err error
	w.key, err = rpc.LoadKey(w.server.AdminKeyPath())
	must(t, err)
	return w
}

func (w *world) start() {
	s, err := server.Open(w.dir, w.options)
	must(w.t, err)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(w.t, err)
	address := l.Addr().String()
	w.server = s
	w.address.Store(&address)
	go func() { _ = s.Serve(l) }()
}

func (w *world) stop() {
	w.address.Store(nil)
	must(w.t, w.server.Close())
}

// A host is one client.
type host struct {
	*Venus
	t       *testing.T
	world   *world
	options Options
	disk    *faultdisk.Disk

	mu    sync.Mutex
	cut   bool
	conns []net.Conn
	// deaf drops whatever the server sends.
	deaf atomic.Bool
}

func (w *world) host(name string, configure ...func(*Options)) *host {
	h := &host{t: w.t, world: w, disk: faultdisk.New(uint64(len(name)))}
	h.options = Options{Address: "test", Volume: server.DefaultVolume, Key: w.key, Dial: h.dial, CacheDir: w.t.TempDir(), CacheSize: 64 << 20, Host: name}
	for _, change := range configure {
		change(&h.options)
	}
	h.open()
	w.t.Cleanup(func() {
		_ = h.Close()
		// Package testing holds on to finished subtests, and a soak has thousands.
		h.Venus, h.disk, h.options.disk = nil, nil, nil
	})
	return h
}

func (h *host) open() {
	h.t.Helper()
	var err error
	h.options.disk = h.disk
	h.Venus, err = Open(context.Background(), h.options)
	must(h.t, err)
}

// crash ends the daemon without letting it write, and starts it again. With
// powerCut it also loses some of what was not synced.
func (h *host) crash(powerCut bool) {
	h.disk.CutAfter(1)
	_ = h.Close()
	if powerCut {
		h.disk = h.disk.Reboot()
	} else {
		h.disk = h.disk.Restart()
	}
	h.open()
}

type deafConn struct {
	net.Conn
	deaf *atomic.Bool
}

func (c deafConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	for c.deaf.Load() && err == nil {
		_, err = c.Conn.Read(p)
		n = 0
	}
	return n, err
}

func (h *host) dial(_ context.Context, _ string) (net.Conn, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	address := h.world.address.Load()
	if h.cut || address == nil || h.deaf.Load() {
		return nil, errors.New("partitioned")
	}
	conn, err := net.Dial("tcp", *address)
	if err != nil {
		return nil, err
	}
	h.conns = append(h.conns, conn)
	return deafConn{conn, &h.deaf}, nil
}

// partition breaks the host's connections, and keeps it cut off or not.
func (h *host) partition(cut bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, conn := range h.conns {
		_ = conn.Close()
	}
	h.conns, h.cut = nil, cut
	h.deaf.Store(false)
}

func (h *host) sync() {
	h.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	must(h.t, h.Reconnect(ctx))
	must(h.t, h.Sync(ctx))
}

func (h *host) find(ctx context.Context, at string) (Attr, error) {
	a, err := h.Tree().Stat(RootHandle)
	for name := range strings.SplitSeq(at, "/") {
		if err == nil && name != "." && name != "" {
			if !isDir(a) {
				return Attr{}, syscall.ENOTDIR
			}
			a, _, err = h.Tree().Lookup(ctx, a.Handle, name)
		}
	}
	return a, err
}

func isDir(a Attr) bool  { return a.Mode&syscall.S_IFMT == syscall.S_IFDIR }
func isFile(a Attr) bool { return a.Mode&syscall.S_IFMT == syscall.S_IFREG }

func (h *host) parent(ctx context.Context, at string) (Handle, string, error) {
	dir, err := h.find(ctx, path.Dir(at))
	if err == nil && !isDir(dir) {
		err = syscall.ENOTDIR
	}
	return dir.Handle, path.Base(at), err
}

// create opens a file for writing as O_CREAT does.
func (h *host) create(ctx context.Context, at string) (Handle, error) {
	dir, name, err := h.parent(ctx, at)
	if err != nil {
		return 0, err
	}
	a, _, err := h.Tree().Lookup(ctx, dir, name)
	if errors.Is(err, syscall.ENOENT) {
		a, err = h.Tree().Create(dir, name, Spec{Mode: 0o644})
	} else if err == nil {
		err = h.Tree().Open(a.Handle, true)
	}
	return a.Handle, err
}

func (h *host) closeFile(ctx context.Context, file Handle) error {
	return errors.Join(h.Tree().Flush(ctx, file), h.Tree().Release(file, true))
}

func (h *host) write(at string, data []byte) error {
	ctx := context.Background()
	file, err := h.create(ctx, at)
	if err != nil {
		return err
	}
	if err = h.Tree().Truncate(ctx, file, 0); err == nil {
		err = h.Tree().Write(ctx, file, data, 0)
	}
	return errors.Join(err, h.closeFile(ctx, file))
}

func (h *host) mkdir(at string) error {
	dir, name, err := h.parent(context.Background(), at)
	if err == nil {
		_, _, _ = h.Tree().Lookup(context.Background(), dir, name)
		_, err = h.Tree().Make(dir, name, Spec{Mode: syscall.S_IFDIR | 0o755})
	}
	return err
}

func (h *host) remove(ctx context.Context, at string) error {
	a, err := h.find(ctx, at)
	if err != nil {
		return err
	}
	dir, name, err := h.parent(ctx, at)
	if err != nil {
		return err
	}
	return h.Tree().Remove(ctx, dir, name, isDir(a))
}

func (h *host) rename(ctx context.Context, from, to string, mode RenameMode) error {
	fromDir, fromName, errFrom := h.parent(ctx, from)
	toDir, toName, errTo := h.parent(ctx, to)
	if err := errors.Join(errFrom, errTo); err != nil {
		return err
	}
	return h.Tree().Rename(ctx, fromDir, fromName, toDir, toName, mode)
}

func (h *host) read(at string) ([]byte, error) { return h.readWithin(context.Background(), at) }

func (h *host) readWithin(ctx context.Context, at string) ([]byte, error) {
	a, err := h.find(ctx, at)
	if err == nil {
		err = h.Tree().Open(a.Handle, false)
	}
	if err != nil {
		return nil, err
	}
	data := make([]byte, a.Size+1)
	n, err := h.Tree().Read(ctx, a.Handle, data, 0)
	return data[:n], errors.Join(err, h.Tree().Release(a.Handle, false))
}

// An item is what a program can see of one path.
type item struct {
	Attr
	data   string
	xattrs string
}

type snapshot map[string]item

// snapshot reads the whole tree, and checks every folder's link count.
func (h *host) snapshot() snapshot {
	h.t.Helper()
	tree := snapshot{}
	var visit func(at string, a Attr)
	visit = func(at string, a Attr) {
		it := item{Attr: a}
		names, err := h.Tree().Xattrs(a.Handle)
		must(h.t, err)
		for _, name := range names {
			value, _ := h.Tree().Xattr(a.Handle, name)
			it.xattrs += name + "=" + value + ";"
		}
		if it.data, _ = h.Tree().Readlink(a.Handle); isFile(a) {
			data, err := h.read(at)
			must(h.t, err)
			it.data = string(data)
		}
		it.Handle, it.Solid, it.Ctime = 0, 0, h.authorsCtime(at, a)
		if tree[at] = it; !isDir(a) {
			return
		}
		children, links := h.list(a.Handle), uint32(2)
		for name, child := range children {
			if visit(path.Join(at, name), child); isDir(child) {
				links++
			}
		}
		if links != a.Links {
			h.t.Fatalf("%s has %d links, want %d", at, a.Links, links)
		}
	}
	root, err := h.Tree().Stat(RootHandle)
	must(h.t, err)
	visit(".", root)
	return tree
}

// authorsCtime gives the time of a change in place of that of its arrival, which differs from host to host.
func (h *host) authorsCtime(at string, a Attr) time.Time {
	n, err := h.parts.Lister.Resolve(context.Background(), at)
	must(h.t, err)
	var arrived volume.Time
	h.parts.View.Read(func(tx *view.Tx) { arrived = tx.Mirror().Arrived(n.ID) })
	if a.Ctime.Equal(arrived.Time()) {
		return n.Ctime.Time()
	}
	return a.Ctime
}

func (h *host) list(dir Handle) map[string]Attr {
	listing, err := h.Tree().List(context.Background(), dir)
	must(h.t, err)
	children := map[string]Attr{}
	must(h.t, listing.Read(0, func(e Entry, _ uint64, attr func() Attr) bool {
		if attr != nil {
			children[e.Name] = attr()
		}
		return true
	}))
	return children
}

// contents keeps only the paths and what they hold.
func (s snapshot) contents() map[string]string {
	contents := map[string]string{}
	for at, it := range s {
		contents[at] = it.data
	}
	return contents
}

// differences describes each path at which two trees differ.
func (s snapshot) differences(other snapshot) (found []string) {
	both := maps.Clone(s)
	maps.Copy(both, other)
	for _, at := range slices.Sorted(maps.Keys(both)) {
		if a, b := s[at], other[at]; a != b {
			found = append(found, fmt.Sprintf("\n%s:\n  %+v %.60q %s\n  %+v %.60q %s", at, a.Attr, a.data, a.xattrs, b.Attr, b.data, b.xattrs))
		}
	}
	return found
}

func refOf(data string) content.Ref {
	sums, _ := content.Split(strings.NewReader(data), content.Discard)
	return sums.Ref
}

// awaitUploads waits for done, but only while uploading can go on.
func (h *host) awaitUploads(ctx context.Context, done func() bool) error {
	for !done() && h.parts.Link.State().Connected && h.Problem() == nil {
		if !wake.Sleep(ctx, time.Millisecond) {
			return context.Cause(ctx)
		}
	}
	return nil
}
