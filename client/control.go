package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/client/internal/adapter"
	"github.com/caravanfs/caravanfs/client/internal/mounts"
	"github.com/caravanfs/caravanfs/client/internal/socket"
	"github.com/caravanfs/caravanfs/venus"
)

var (
	// ErrNotMounted says that a path is not in a CaravanFS mount.
	ErrNotMounted = errors.New("not in a CaravanFS mount")
	// ErrDead says that a mount's daemon has died.
	ErrDead = errors.New("its daemon has died; mount it again, which also sends any pending work")
)

// A Control talks to the daemon of one mount. Its paths are within the volume.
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

func (c *Control) dial() (net.Conn, error) {
	for _, path := range c.mount.Sockets() {
		if conn, err := socket.Dial(path, c.mount.Owner); err == nil {
			return conn, nil
		}
	}
	// A daemon started with other XDG folders says where it listens.
	path := make([]byte, 4096)
	if n, err := syscall.Getxattr(c.mount.Point, adapter.ControlXattr, path); err == nil {
		if conn, err := socket.Dial(string(path[:n]), c.mount.Owner); err == nil {
			return conn, nil
		}
	}
	switch uid := os.Geteuid(); {
	case uid != 0 && uid != c.mount.Owner:
		return nil, fmt.Errorf("%s: the mount is another user's; only they and root can control it", c.mount.Point)
	case c.mount.Dead():
		return nil, fmt.Errorf("%s: %w", c.mount.Point, ErrDead)
	}
	return nil, fmt.Errorf("%s: the mount's control socket is missing; unmount it with fusermount3 -u, and mount it again", c.mount.Point)
}

func stream[A, R any](ctx context.Context, c *Control, m socket.Method[A, R], arg A, take func(R) error) error {
	conn, err := c.dial()
	if err != nil {
		return err
	}
	return m.Call(ctx, conn, arg, take)
}

func ask[A, R any](ctx context.Context, c *Control, m socket.Method[A, R], arg A) (reply R, err error) {
	err = stream(ctx, c, m, arg, func(r R) error {
		reply = r
		return nil
	})
	return reply, err
}

// listed makes an empty list one that JSON shows as [], since gob drops it.
func listed[T any](list []T) []T { return append([]T{}, list...) }

func status[A any](ctx context.Context, c *Control, m socket.Method[A, venus.Status], arg A) (venus.Status, error) {
	s, err := ask(ctx, c, m, arg)
	s.Damaged, s.Misses, s.Rejected = listed(s.Damaged), listed(s.Misses), listed(s.Rejected)
	return s, err
}

// Status is venus.Venus.Status.
func (c *Control) Status(ctx context.Context) (venus.Status, error) {
	return status(ctx, c, methodStatus, false)
}

// Unmount returns the last status once the daemon has let go of the cache. It
// also clears a dead mount away, and then fails with ErrDead.
func (c *Control) Unmount(ctx context.Context) (venus.Status, error) {
	s, err := status(ctx, c, methodUnmount, false)
	if errors.Is(err, ErrDead) {
		if err := c.mount.Detach(); err != nil {
			return s, err
		}
	}
	return s, err
}

// Sync is venus.Venus.Sync, with a timeout unless that is zero. The status is valid also beside an error.
func (c *Control) Sync(ctx context.Context, timeout time.Duration) (venus.Status, error) {
	return status(ctx, c, methodSync, timeout)
}

// Probe is venus.Venus.Probe.
func (c *Control) Probe(ctx context.Context) (venus.Status, error) {
	return status(ctx, c, methodLink, probe)
}

// Disconnect is venus.Venus.Disconnect.
func (c *Control) Disconnect(ctx context.Context) (venus.Status, error) {
	return status(ctx, c, methodLink, disconnect)
}

// Reconnect is venus.Venus.Reconnect.
func (c *Control) Reconnect(ctx context.Context) (venus.Status, error) {
	return status(ctx, c, methodLink, reconnect)
}

// SetStrong is venus.Venus.SetStrong.
func (c *Control) SetStrong(ctx context.Context, strong bool) error {
	_, err := ask(ctx, c, methodStrong, strong)
	return err
}

// Sources makes the changes in order, and describes the sources.
func (c *Control) Sources(ctx context.Context, changes ...SourceChange) (Sources, error) {
	sources, err := ask(ctx, c, methodSources, changes)
	sources.Sources = listed(sources.Sources)
	return sources, err
}

// Conflicts is venus.Venus.Conflicts.
func (c *Control) Conflicts(ctx context.Context) ([]venus.Conflict, error) {
	conflicts, err := ask(ctx, c, methodConflicts, false)
	return listed(conflicts), err
}

// Repair is venus.Venus.Repair.
func (c *Control) Repair(ctx context.Context, path string, keep venus.Keep) (venus.Conflict, error) {
	return ask(ctx, c, methodRepair, repair{path, keep})
}

// RepairAll is venus.Venus.RepairAll.
func (c *Control) RepairAll(ctx context.Context, folder string, keep venus.Keep) (venus.Repairs, error) {
	done, err := ask(ctx, c, methodRepairAll, repair{folder, keep})
	done.Settled, done.Left = listed(done.Settled), listed(done.Left)
	return done, err
}

// Hoard is venus.Venus.ChangeHoard, and returns all the rules.
func (c *Control) Hoard(ctx context.Context, remove []string, add []venus.HoardRule) ([]venus.HoardRule, error) {
	rules, err := ask(ctx, c, methodHoard, hoardChange{remove, add})
	return listed(rules), err
}

// WalkHoard is venus.Venus.WalkHoard.
func (c *Control) WalkHoard(ctx context.Context) (venus.HoardReport, error) {
	return ask(ctx, c, methodWalk, true)
}

// VerifyHoard is venus.Venus.VerifyHoard.
func (c *Control) VerifyHoard(ctx context.Context) (venus.HoardReport, error) {
	return ask(ctx, c, methodWalk, false)
}

// ListCache is venus.Venus.ListCache.
func (c *Control) ListCache(ctx context.Context, path string, each func(venus.CacheItem) error) error {
	return stream(ctx, c, methodListCache, path, each)
}

// Evict is venus.Venus.Evict.
func (c *Control) Evict(ctx context.Context, path string) error {
	_, err := ask(ctx, c, methodEvict, path)
	return err
}

// CheckpointPending is venus.Venus.CheckpointPending.
func (c *Control) CheckpointPending(ctx context.Context, w io.Writer) (summary venus.Checkpoint, err error) {
	err = stream(ctx, c, methodCheckpoint, false, func(part archivePart) error {
		summary = part.Summary
		_, err := w.Write(part.Data)
		return err
	})
	return summary, err
}
