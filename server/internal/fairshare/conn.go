package fairshare

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/peer"
)

// A conn counts the traffic of one connection.
type conn struct {
	net.Conn
	gate *Gate
	site string
	// receiving counts the calls that wait for the client's next message.
	receiving atomic.Int32
	turns     chan struct{}
	closing   sync.Once

	// The gate's lock guards these. User is set once, and also under mu.
	expiry *time.Timer
	user   *user

	mu sync.Mutex
	// unsent estimates the replies that gRPC holds in memory. It runs high after
	// a call is cancelled, which at worst costs a client a new connection.
	unsent  int64
	sending int
	closed  bool
	// moved counts the bytes since lively, when the link last showed that it works.
	moved  int
	lively time.Time
}

// An address carries its connection through gRPC to the calls.
type address struct {
	net.Addr
	conn *conn
}

func connOf(ctx context.Context) *conn {
	if p, ok := peer.FromContext(ctx); ok {
		if a, ok := p.Addr.(address); ok {
			return a.conn
		}
	}
	return nil
}

func (c *conn) RemoteAddr() net.Addr { return address{c.Conn.RemoteAddr(), c} }

func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.gate.received.Add(int64(n))
	c.count(n, 0, 0)
	return n, err
}

func (c *conn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	c.gate.sent.Add(int64(n))
	c.count(n, -int64(n), 0)
	return n, err
}

func (c *conn) count(moved int, queued int64, sending int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.moved += moved; c.moved > trickle {
		c.moved, c.lively = 0, time.Now()
	}
	before := max(0, c.unsent)
	c.unsent, c.sending = c.unsent+queued, c.sending+sending
	// A reply may reach the socket before it is counted as queued.
	if c.closed || c.unsent < 0 && c.sending == 0 {
		c.unsent = 0
	}
	if c.user != nil {
		c.user.unsent.Add(max(0, c.unsent) - before)
	}
}

func (c *conn) awaited() bool { return c.unsent > trickle || c.sending > 0 || c.receiving.Load() > 0 }

// expect starts the clock, unless the server is waiting for the client already.
func (c *conn) expect() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.awaited() {
		c.moved, c.lively = 0, time.Now()
	}
}

// stalled reports whether the server has long been waiting for the client.
func (c *conn) stalled(patience time.Duration) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.awaited() && time.Since(c.lively) > patience
}

func (c *conn) Close() error {
	c.closing.Do(func() {
		c.mu.Lock()
		c.closed = true
		c.mu.Unlock()
		c.count(0, 0, 0)
		c.gate.forget(c)
	})
	return c.Conn.Close()
}
