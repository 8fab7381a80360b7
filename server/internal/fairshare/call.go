package fairshare

import (
	"context"
	"fmt"
	"net"
	"runtime"
	"time"

	"google.golang.org/grpc/stats"

	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

// A Call is one that a gate has let in. Only its handler may have it work, rest or leave.
type Call struct {
	conn           *conn
	working, heavy bool
	// paced is when the call got its turn, or last gave way.
	paced time.Time
}

// Enter waits until a user's new call may work. The caller must then Leave.
func (g *Gate) Enter(ctx context.Context, name string) (*Call, error) {
	c := &Call{conn: connOf(ctx)}
	if err := g.admit(c.conn, name); err != nil {
		return nil, err
	}
	err := c.Work(ctx)
	g.mu.Lock()
	c.conn.user.waiting--
	g.mu.Unlock()
	if err != nil {
		c.Leave()
		return nil, err
	}
	return c, nil
}

func (g *Gate) admit(c *conn, name string) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if c == nil {
		return net.ErrClosed
	} else if c.user == nil {
		if err := g.adopt(c, name); err != nil {
			return err
		}
	}
	u := c.user
	if u.open >= g.limits.Open || u.waiting >= g.limits.Waiting {
		return fmt.Errorf("%w calls under way; try again", ErrBusy)
	}
	u.open, u.waiting = u.open+1, u.waiting+1
	return nil
}

// Work waits for a turn.
func (c *Call) Work(ctx context.Context) error {
	if c.working {
		return nil
	}
	if err := c.take(ctx, c.conn.turns); err != nil {
		return err
	}
	if err := c.take(ctx, c.conn.user.turns); err != nil {
		<-c.conn.turns
		return err
	}
	c.working, c.paced = true, time.Now()
	return c.awaitSending(ctx)
}

func (c *Call) take(ctx context.Context, turns chan<- struct{}) error {
	select {
	case turns <- struct{}{}:
		return nil
	default:
	}
	// A timer in the select would cost the call its place in the queue.
	waiting, stop := context.WithCancel(ctx)
	defer stop()
	go func() {
		for wake.Sleep(waiting, c.conn.gate.limits.Patience/4) {
			c.conn.gate.closeStalled(c.conn.user)
		}
	}()
	select {
	case turns <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *Call) awaitSending(ctx context.Context) error {
	g, u := c.conn.gate, c.conn.user
	retry := wake.Backoff{First: time.Millisecond, Longest: 100 * time.Millisecond}
	for u.unsent.Load() > g.limits.Unsent {
		if !retry.Sleep(ctx) {
			return ctx.Err()
		}
		g.closeStalled(u)
	}
	return nil
}

// Pace is for each step of long work. A user's turns are many, since calls wait
// for disks and networks. If instead they all compute, Go would run each for
// 10 ms before anyone else's next step. So they stand back in proportion to
// their number and to the queue for a processor, which keeps that queue short.
func (c *Call) Pace(ctx context.Context) error {
	const stride, longest = 2 * time.Millisecond, time.Second
	start := time.Now()
	if !c.working || start.Sub(c.paced) < stride {
		return ctx.Err()
	}
	defer func() { c.paced = time.Now() }()
	surplus := len(c.conn.user.turns)/runtime.GOMAXPROCS(0) - 2
	if surplus <= 0 {
		return ctx.Err()
	}
	runtime.Gosched()
	wake.Sleep(ctx, min(time.Duration(surplus)*time.Since(start), longest))
	return ctx.Err()
}

// Heavy waits until a working call may also take one of the few large shares.
func (c *Call) Heavy(ctx context.Context) error {
	err := c.take(ctx, c.conn.user.heavy)
	c.heavy = err == nil
	return err
}

// Rest gives up the call's turn, for as long as it holds next to nothing.
func (c *Call) Rest() {
	if c.heavy {
		<-c.conn.user.heavy
	}
	if c.working {
		<-c.conn.user.turns
		<-c.conn.turns
	}
	c.working, c.heavy = false, false
}

// Leave ends the call.
func (c *Call) Leave() {
	c.Rest()
	g := c.conn.gate
	g.mu.Lock()
	defer g.mu.Unlock()
	c.conn.user.open--
	g.release(c.conn.user)
}

// Receiving notes that the call waits for its client, until the result is called.
func (c *Call) Receiving() (done func()) {
	c.conn.expect()
	c.conn.receiving.Add(1)
	return func() { c.conn.receiving.Add(-1) }
}

// Sending notes that the call hands a reply to gRPC, until the result is called.
func (c *Call) Sending() (done func()) {
	c.conn.expect()
	c.conn.count(0, 0, 1)
	return func() { c.conn.count(0, 0, -1) }
}

// Replies is the stats.Handler by which a gate learns the size of each reply.
type Replies struct{}

// HandleRPC implements stats.Handler.
func (Replies) HandleRPC(ctx context.Context, event stats.RPCStats) {
	if reply, ok := event.(*stats.OutPayload); ok {
		if c := connOf(ctx); c != nil {
			c.count(0, int64(reply.WireLength), 0)
		}
	}
}

// TagRPC implements stats.Handler.
func (Replies) TagRPC(ctx context.Context, _ *stats.RPCTagInfo) context.Context { return ctx }

// TagConn implements stats.Handler.
func (Replies) TagConn(ctx context.Context, _ *stats.ConnTagInfo) context.Context { return ctx }

// HandleConn implements stats.Handler.
func (Replies) HandleConn(context.Context, stats.ConnStats) {}
