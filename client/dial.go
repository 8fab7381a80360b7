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
	"github.com/caravanfs/caravanfs/internal/control/socket"
	"github.com/caravanfs/caravanfs/internal/sys/eintr"
	"github.com/caravanfs/caravanfs/internal/sys/watchdog"
)

// dialPatience is how long a daemon may take to say where it listens.
const dialPatience = time.Minute

// Dial connects to the daemon of what is mounted at the mount point now, for one call.
func (c *Control) Dial(ctx context.Context) (net.Conn, error) {
	m, err := mounts.At(c.point)
	if err != nil {
		return nil, err
	}
	type outcome struct {
		conn net.Conn
		err  error
	}
	o, err := watchdog.Call[outcome]{
		Limit: dialPatience,
		Work: func(func()) outcome {
			conn, err := connect(ctx, m)
			return outcome{conn, err}
		},
		Discard: func(late outcome) {
			if late.err == nil {
				_ = late.conn.Close()
			}
		},
	}.Do(ctx)
	if errors.Is(err, watchdog.ErrStalled) {
		return nil, fmt.Errorf("%s: %w", m.Point, ErrHung)
	} else if err != nil {
		return nil, err
	}
	return o.conn, o.err
}

// connect asks the mount itself where its daemon listens. No two daemons use one name, so that cannot lead to another.
func connect(ctx context.Context, m mounts.Mount) (net.Conn, error) {
	path := make([]byte, syscall.PathMax)
	n, err := eintr.Retry(func() (int, error) { return syscall.Getxattr(m.Point, adapter.ControlXattr, path) })
	if err == nil {
		conn, err := socket.Address{Path: string(path[:n]), Owner: m.Owner}.Dial(ctx)
		if err == nil {
			return conn, nil
		}
	}
	if address, found := search(ctx, m); found {
		return address.Dial(ctx)
	}
	switch uid := os.Geteuid(); {
	case uid != 0 && uid != m.Owner:
		return nil, fmt.Errorf("%s: the mount is another user's; only they and root can control it", m.Point)
	case m.Dead():
		return nil, fmt.Errorf("%s: %w", m.Point, ErrDead)
	}
	return nil, fmt.Errorf(
		"%s: the mount's control socket is missing; unmount it with fusermount3 -u, and mount it again", m.Point)
}

// search finds the daemon of a mount that cannot be asked: FUSE keeps even root out of another user's mount.
//
// It goes by the device number, which the kernel gives to a new mount while the old one's daemon is still closing.
// But a daemon that has the number both before and after a look at the mount table is that of the mount in the table.
func search(ctx context.Context, m mounts.Mount) (address socket.Address, found bool) {
	paths := m.Sockets()
	if now, err := mounts.At(m.Point); err != nil || now != m {
		return address, false
	}
	for _, path := range paths {
		address = socket.Address{Path: path, Owner: m.Owner}
		if mounted, _ := isMounted(ctx, address); mounted {
			return address, true
		}
	}
	return address, false
}
