package remote

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/rpc"
)

// Patience is how long a command goes on trying to reach a server that it has lost.
const Patience = time.Minute

var errReplaced = errors.New("the volume has been replaced or restored meanwhile; run the command again")

// A Client is the Link of a job that has an end, such as an import or an export. It reads the volume
// as it was at Connect. Where a mount would go offline, its calls wait for the next connection and go on
// where they were cut off. It is safe for concurrent use.
type Client struct {
	// Greeting is that of the first connection.
	Greeting
	Volume string

	link     *Link
	patience time.Duration
	// life ends, with the reason, when the client is closed or has given up.
	life context.Context
	end  context.CancelCauseFunc
	// reached is the last position that the job relies on. Each new connection's log must pass through it.
	reached atomic.Pointer[volume.Position]
}

// Connect fails if its one attempt does. Later the client gives up once a call has got no further for patience.
func Connect(ctx context.Context, dialer rpc.Dialer, volumeName string, patience time.Duration) (*Client, error) {
	if dialer.Meter == nil {
		dialer.Meter = new(transport.Meter)
	}
	server := &Server{Dialer: dialer, Volume: volumeName}
	c := &Client{Volume: volumeName, link: NewLink(server.Dial), patience: patience}
	c.life, c.end = context.WithCancelCause(ctx)
	go c.link.Run(c.life, c.serve)

	var state State
	err := c.link.Changed.Until(c.life, func() bool {
		state = c.link.State()
		return state.Attempts > 0
	})
	if err != nil {
		return nil, context.Cause(c.life)
	}
	if state.Problem != nil {
		// A refusal has ended the client already, and stays the cause: a link that has stopped only says that it is offline.
		c.end(state.Problem)
		return nil, context.Cause(c.life)
	}
	return c, nil
}

// Require fails, with advice, unless the user has a right to the volume.
func (c *Client) Require(right access.Right) error {
	if c.Right < right {
		return fmt.Errorf("%s may only %v the volume %q; ask its administrator for the right %v",
			c.User, c.Right, c.Volume, right)
	}
	return nil
}

// Close ends the connection, and with it all calls.
func (c *Client) Close() { c.end(context.Canceled) }

func (c *Client) serve(ctx context.Context, home Home, ready func()) error {
	err := c.greet(ctx, home)
	if err == nil {
		ready()
		<-ctx.Done()
	} else if !errors.Is(err, ErrOffline) {
		c.end(err)
	}
	return err
}

func (c *Client) greet(ctx context.Context, home Home) error {
	greeting, err := home.Hello(ctx)
	if err != nil {
		return err
	}
	reached := c.reached.Load()
	if reached == nil {
		c.Greeting = greeting
		c.reached.Store(&greeting.Head)
		return nil
	}
	found, err := passed(ctx, home, *reached)
	if err == nil && (!found || !bytes.Equal(greeting.Identity, c.Identity)) {
		return errReplaced
	}
	return err
}

// do repeats a request on one connection after another. The request calls advance whenever
// it has done something that it will not have to do again.
func (c *Client) do(ctx context.Context, request func(s *session, advance func()) error) error {
	var (
		home     Home
		problem  = ErrOffline
		deadline = time.Now().Add(c.patience)
		// fresh says that no failure has come since the start, or since the last advance.
		fresh = true
	)
	advance := func() { fresh = true }
	for {
		next, err := c.await(ctx, home, deadline, problem)
		if err != nil {
			return err
		}
		home = next
		problem = request(home.(*session), advance)
		if stop, ok := errors.AsType[callersError](problem); ok {
			return stop.error
		}
		if !errors.Is(problem, ErrOffline) {
			return problem
		}
		c.link.Broken(home, problem)
		if fresh {
			deadline, fresh = time.Now().Add(c.patience), false
			c.link.Retry()
		}
	}
}

// await waits for a connection other than stale. At the deadline it gives up for all the client's calls.
func (c *Client) await(ctx context.Context, stale Home, deadline time.Time, problem error) (Home, error) {
	giveUp := time.AfterFunc(time.Until(deadline), func() {
		c.end(fmt.Errorf("gave up after trying for %v: %w", c.patience, cmp.Or(c.link.State().Problem, problem)))
	})
	defer giveUp.Stop()
	wait, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.life, cancel)()
	home, _ := c.link.Await(wait, stale) // fails only for one of the two causes below
	return home, cmp.Or(context.Cause(ctx), context.Cause(c.life))
}

// A callersError comes from a function that the caller has passed in. No new connection can mend it.
type callersError struct{ error }

// Call makes a request to another of the server's services. It must be safe to repeat.
func (c *Client) Call(ctx context.Context, request func(context.Context, grpc.ClientConnInterface) error) error {
	return c.do(ctx, func(s *session, _ func()) error {
		return s.call(ctx, false, func(ctx context.Context) error { return request(ctx, s.conn) })
	})
}
