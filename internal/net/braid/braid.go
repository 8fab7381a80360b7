// Package braid carries one stream of bytes over several TCP connections, where a link loses packets at random.
//
// TCP takes every loss for congestion, so one connection gets only a small part of such a link. A Conn starts as
// one plain connection, the trunk. If that loses packets while the link's queue is short, the dialler opens more,
// called lanes. Each side then ends its half of the trunk, and goes on in numbered frames on whichever lanes have room.
//
// A Conn lies under TLS, which protects the stream as a whole. So a lane needs no handshake of its own: it
// names its trunk by the first bytes that were sent there, which in TLS are random.
package braid

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/net/sockopt"
)

const (
	// mostUnsent is how much a Write may leave waiting for a lane. Nothing urgent can overtake that.
	mostUnsent = 16 << 10
	// mostAhead is how many frames may wait for one that is missing.
	mostAhead = 4096
	// linger is how long a closed Conn goes on sending what was written.
	linger = 2 * time.Second
)

// A name is the start of the dialler's stream: a TLS record's head, a handshake's, and the 32 random bytes of its hello.
type name [43]byte

// A Conn is a net.Conn. Deadlines for writing hold only on the trunk.
type Conn struct {
	// Conn is the trunk.
	net.Conn
	// dial opens a lane's connection, and is nil on the side that listens.
	dial func(context.Context) (net.Conn, error)
	// life ends when the Conn has failed, or has been closed and has lingered.
	life context.Context
	end  context.CancelCauseFunc
	// writing is held during a write.
	writing sync.Mutex
	// trunkRead belongs to the reader, and says that the other side has left the trunk.
	trunkRead bool

	mu sync.Mutex
	// canRead is signalled when the stream has moved on for its reader, and canSend when it has for its writer or the lanes.
	canRead, canSend sync.Cond
	name             []byte
	braided, closed  bool
	lanes            []*lane
	// joining counts the lanes that are being opened, and refused says that one could not be.
	joining  int
	refused  bool
	deadline time.Time
	// halvesLeft counts the directions in which the trunk has ended.
	halvesLeft int
	sender
	receiver
	steering
}

// A sender has what has been written, and has no lane yet.
type sender struct {
	unsent []byte
	// again has frames to send once more.
	again []frame
	// sent counts the frames. Notice, unless zero, is how many lanes to ask the dialler for.
	sent, notice uint64
}

// A receiver puts frames back in order.
type receiver struct {
	early map[uint64][]byte
	// next is the number of the frame after the one that rest is left of.
	next uint64
	rest []byte
}

func newConn(trunk net.Conn, dial func(context.Context) (net.Conn, error)) *Conn {
	sockopt.Tune(trunk)
	c := &Conn{Conn: trunk, dial: dial}
	c.canRead.L, c.canSend.L = &c.mu, &c.mu
	c.life, c.end = context.WithCancelCause(context.Background())
	return c
}

// Dialled returns a Conn on a new connection. Dial opens more to the same place.
func Dialled(trunk net.Conn, dial func(context.Context) (net.Conn, error)) *Conn {
	return newConn(trunk, dial)
}

// fail ends all connections at once.
func (c *Conn) fail(why error) {
	c.end(why)
	_ = c.Conn.Close()
	c.wakeAll()
}

func (c *Conn) wakeAll() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.canRead.Broadcast()
	c.canSend.Broadcast()
}

// Close ends the Conn. As with TCP, what was written may still arrive.
func (c *Conn) Close() error {
	c.mu.Lock()
	again, braided := c.closed, len(c.lanes) > 0
	c.closed = true
	c.mu.Unlock()
	if again {
		return net.ErrClosed
	} else if braided {
		time.AfterFunc(linger, func() { c.fail(net.ErrClosed) })
	} else {
		c.end(net.ErrClosed)
	}
	c.wakeAll()
	_ = c.Conn.Close() // it may have been closed when the lanes took over
	return nil
}

// problem says why the Conn cannot be used any more, if so. It needs the lock.
func (c *Conn) problem() error {
	if c.closed {
		return net.ErrClosed
	}
	return context.Cause(c.life)
}

// SetDeadline is SetReadDeadline and SetWriteDeadline.
func (c *Conn) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

// SetWriteDeadline has no effect once the lanes have taken over.
func (c *Conn) SetWriteDeadline(t time.Time) error {
	_ = c.Conn.SetWriteDeadline(t) // fails only for a trunk that is closed
	return nil
}

// SetReadDeadline implements net.Conn.
func (c *Conn) SetReadDeadline(t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.deadline = t
	c.canRead.Broadcast()
	_ = c.Conn.SetReadDeadline(t) // fails only for a trunk that is closed
	return nil
}

func (c *Conn) Read(p []byte) (int, error) {
	if !c.trunkRead {
		n, err := c.Conn.Read(p)
		c.watchTrunk(n)
		if c.trunkRead = errors.Is(err, io.EOF); !c.trunkRead {
			return n, err
		}
		c.leftTrunk()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.rest) == 0 {
		if data, there := c.early[c.next]; there {
			delete(c.early, c.next)
			c.rest, c.next = data, c.next+1
			c.canRead.Broadcast()
		} else if err := c.awaitFrame(); err != nil {
			return 0, err
		}
	}
	n := copy(p, c.rest)
	c.rest = c.rest[n:]
	return n, nil
}

// awaitFrame needs the lock.
func (c *Conn) awaitFrame() error {
	left := time.Until(c.deadline)
	switch err := c.problem(); {
	case err != nil:
		return err
	case len(c.lanes)+c.joining == 0:
		return io.EOF
	case c.deadline.IsZero():
	case left <= 0:
		return os.ErrDeadlineExceeded
	default:
		defer time.AfterFunc(left, c.wakeAll).Stop()
	}
	c.canRead.Wait()
	return nil
}

func (c *Conn) Write(p []byte) (int, error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	c.mu.Lock()
	if c.dial != nil {
		c.name = append(c.name, p[:min(len(p), len(name{})-len(c.name))]...)
	}
	if !c.braided {
		c.mu.Unlock()
		n, err := c.Conn.Write(p)
		c.watchTrunk(n)
		return n, err
	}
	defer c.mu.Unlock()
	for len(c.unsent) >= mostUnsent && len(c.lanes) > 0 && c.problem() == nil {
		c.canSend.Wait()
	}
	if err := c.problem(); err != nil {
		return 0, err
	} else if len(c.lanes) == 0 {
		return 0, io.ErrClosedPipe
	}
	c.unsent = append(c.unsent, p...)
	c.canSend.Broadcast()
	return len(p), nil
}

// leaveTrunk sends the rest of the stream on the lanes.
func (c *Conn) leaveTrunk() {
	c.writing.Lock()
	defer c.writing.Unlock()
	c.mu.Lock()
	already := c.braided
	c.braided = true
	c.mu.Unlock()
	if !already {
		closeWrite(c.Conn)
		c.leftTrunk()
	}
}

// leftTrunk is called once for each direction, and closes the trunk after the second.
func (c *Conn) leftTrunk() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.halvesLeft++; c.halvesLeft == 2 {
		_ = c.Conn.Close()
	}
}

func closeWrite(conn net.Conn) {
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.CloseWrite() // a connection that has broken fails its reader too
	}
}
