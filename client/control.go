package client

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/client/internal/adapter"
	"github.com/caravanfs/caravanfs/client/internal/mounts"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/control/socket"
	"github.com/caravanfs/caravanfs/internal/core/api"
)

var (
	// ErrNotMounted says that a path is not in a CaravanFS mount.
	ErrNotMounted = errors.New("not in a CaravanFS mount")
	// ErrDead says that a mount's daemon has died.
	ErrDead = errors.New("its daemon has died; mount it again, which also sends any pending work")
)

// A Control talks to the daemon of one mount.
type Control struct{ mount mounts.Mount }

// Find returns the mount that holds a path, and the path within its volume.
func Find(path string) (c *Control, within string, err error) {
	m, within, found, err := mounts.Holding(path)
	if err == nil && !found {
		err = fmt.Errorf("%s: %w", path, ErrNotMounted)
	}
	if err != nil {
		return nil, "", err
	}
	return &Control{m}, within, nil
}

// Mine returns this user's mounts.
func Mine() ([]*Control, error) {
	all, err := mounts.All()
	var mine []*Control
	for _, m := range all {
		if m.Owner == os.Geteuid() {
			mine = append(mine, &Control{m})
		}
	}
	return mine, err
}

// MountPoint is the absolute path of the mount.
func (c *Control) MountPoint() string { return c.mount.Point }

// current returns what is mounted at the mount point now. A socket is named for its mount's
// device number, which another mount may have taken since this one was mounted again.
func (c *Control) current() mounts.Mount {
	now := c.mount
	all, _ := mounts.All()
	for _, m := range all {
		if m.Point == now.Point {
			now = m
		}
	}
	return now
}

// Dial connects to the daemon, for one call.
func (c *Control) Dial() (net.Conn, error) {
	m := c.current()
	for _, path := range m.Sockets() {
		if conn, err := socket.Dial(path, m.Owner); err == nil {
			return conn, nil
		}
	}
	// A daemon started with other XDG folders says where it listens.
	path := make([]byte, 4096)
	if n, err := syscall.Getxattr(m.Point, adapter.ControlXattr, path); err == nil {
		if conn, err := socket.Dial(string(path[:n]), m.Owner); err == nil {
			return conn, nil
		}
	}
	switch uid := os.Geteuid(); {
	case uid != 0 && uid != m.Owner:
		return nil, fmt.Errorf("%s: the mount is another user's; only they and root can control it", m.Point)
	case m.Dead():
		return nil, fmt.Errorf("%s: %w", m.Point, ErrDead)
	}
	return nil, fmt.Errorf("%s: the mount's control socket is missing; unmount it with fusermount3 -u, and mount it again", m.Point)
}

// Sync waits until the server has all of this host's work, and this host all of the server's changes.
// It gives up after the timeout, unless that is zero. The status is valid also beside an error.
func (c *Control) Sync(ctx context.Context, timeout time.Duration) (api.Status, error) {
	return control.Sync(ctx, c, timeout)
}

// daemonCalls are those that the daemon answers itself.
var (
	daemonCalls = socket.Table[*daemon]{}
	unmount     = socket.NewQuery(daemonCalls, "unmount", (*daemon).unmount)
)

// Unmount returns the last status once the daemon has let go of the cache. It
// also clears a dead mount away, and then fails with ErrDead.
func (c *Control) Unmount(ctx context.Context) (api.Status, error) {
	s, err := unmount(ctx, c)
	if errors.Is(err, ErrDead) {
		if err := c.mount.Detach(); err != nil {
			return s, err
		}
	}
	return s, err
}
