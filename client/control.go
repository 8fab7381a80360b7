package client

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/caravanfs/caravanfs/client/internal/mounts"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/control/socket"
	"github.com/caravanfs/caravanfs/internal/core/api"
)

var (
	// ErrNotMounted says that a path is not in a CaravanFS mount.
	ErrNotMounted = mounts.ErrNone
	// ErrDead says that a mount's daemon has died.
	ErrDead = errors.New("its daemon has died; mount it again, which also sends any pending work")
	// ErrHung says that a mount's daemon is there, but does not answer.
	ErrHung = errors.New("its daemon does not answer; see daemon.log in its cache, end it with kill -9 " +
		"(ps -fC cfs lists it), and mount again; if programs still hang, run umount -f on the mount as root")
)

// A Control talks to the daemon at one mount point. It stays valid when the point is mounted again.
type Control struct{ point string }

// Find returns the mount that holds a path, and the path within its volume.
func Find(path string) (c *Control, within string, err error) {
	m, within, found, err := mounts.Holding(path)
	if err == nil && !found {
		err = fmt.Errorf("%s: %w", path, ErrNotMounted)
	}
	if err != nil {
		return nil, "", err
	}
	return &Control{m.Point}, within, nil
}

// Mine returns this user's mounts.
func Mine() ([]*Control, error) {
	all, err := mounts.All()
	var mine []*Control
	for _, m := range all {
		if m.Owner == os.Geteuid() {
			mine = append(mine, &Control{m.Point})
		}
	}
	return mine, err
}

// MountPoint is the absolute path of the mount.
func (c *Control) MountPoint() string { return c.point }

// Sync waits until the server has all of this host's work, and this host all of the server's changes.
// It gives up after the timeout, unless that is zero. The status is valid also beside an error.
func (c *Control) Sync(ctx context.Context, timeout time.Duration) (api.Status, error) {
	return control.Sync(ctx, c, timeout)
}

// daemonCalls are those that the daemon answers itself.
var (
	daemonCalls = socket.Table[*daemon]{}
	unmount     = socket.NewQuery(daemonCalls, "unmount", (*daemon).unmount)
	isMounted   = socket.NewQuery(daemonCalls, "mounted", (*daemon).isMounted)
)

// Unmount returns the last status once the daemon has let go of the cache. It
// also clears a dead mount away, and then fails with ErrDead.
func (c *Control) Unmount(ctx context.Context) (api.Status, error) {
	s, err := unmount(ctx, c)
	if errors.Is(err, ErrDead) {
		if err := (mounts.Mount{Point: c.point}).Detach(); err != nil {
			return s, err
		}
	}
	return s, err
}
