package vm

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/core/api"
)

// A host is what one cache keeps about a VM, outside the volume. It lies in the
// cache's folder so that every login session finds the same.
type host struct {
	// id is this host's in checkouts, and names its working copy.
	id string
	// dir has the lock and the socket, whose names start with prefix.
	dir, prefix string
}

func openHost(s api.Status, inode uint64) (host, error) {
	h := host{dir: filepath.Join(s.CacheDir, "vm"), prefix: fmt.Sprintf("%x", inode)}
	if err := os.MkdirAll(h.dir, 0o700); err != nil {
		return h, err
	}
	// Making a link is atomic, so commands that race agree.
	link := filepath.Join(h.dir, "host")
	if err := os.Symlink(randomHex(16), link); err != nil && !errors.Is(err, fs.ErrExist) {
		return h, err
	}
	secret, err := os.Readlink(link)
	// With the label in it, a cache that was copied to another machine is another host.
	sum := blake3.Sum256([]byte(secret + s.Host))
	h.id = hex.EncodeToString(sum[:8])
	return h, err
}

func randomHex(bytes int) string {
	random := make([]byte, bytes)
	_, _ = rand.Read(random)
	return hex.EncodeToString(random)
}

// errRunning says that a process of this host runs the VM.
var errRunning = errors.New("it is running on this host")

// lock waits until no other command here is changing the VM. Closing the file unlocks.
func (h host) lock(ctx context.Context) (*os.File, error) {
	f, err := os.OpenFile(filepath.Join(h.dir, h.prefix+".lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	for err = syscall.EWOULDBLOCK; errors.Is(err, syscall.EWOULDBLOCK); {
		if err = syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err == nil {
			return f, nil
		} else if h.running() {
			err = errRunning
		} else if time.Sleep(20 * time.Millisecond); ctx.Err() != nil {
			err = ctx.Err()
		}
	}
	_ = f.Close()
	return nil, err
}

func (h host) running() bool {
	conn, err := h.dial()
	if err == nil {
		_ = conn.Close()
	}
	return err == nil
}

// atSocket passes an address that is short enough, however deep the cache lies.
func atSocket[T any](h host, use func(*net.UnixAddr) (T, error)) (made T, err error) {
	dir, err := os.Open(h.dir)
	if err != nil {
		return made, err
	}
	defer func() { _ = dir.Close() }()
	return use(&net.UnixAddr{Net: "unix", Name: fmt.Sprintf("/proc/self/fd/%d/%s.sock", dir.Fd(), h.prefix)})
}

func (h host) dial() (*net.UnixConn, error) {
	return atSocket(h, func(at *net.UnixAddr) (*net.UnixConn, error) { return net.DialUnix("unix", nil, at) })
}

// listen needs the lock.
func (h host) listen() (*net.UnixListener, error) {
	return atSocket(h, func(at *net.UnixAddr) (*net.UnixListener, error) {
		_ = os.Remove(at.Name)
		listener, err := net.ListenUnix("unix", at)
		if err == nil {
			listener.SetUnlinkOnClose(false)
		}
		return listener, err
	})
}

// LogPath is where a process that runs the guest in the background says how it ended.
func (v *VM) LogPath() string { return filepath.Join(v.host.dir, "runs.log") }
