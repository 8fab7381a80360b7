package peers

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caravanfs/caravanfs/internal/lookaside/peer"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

// A contact is an address at which there may be a peer. A task of its own keeps
// it connected, except while the peer is avoided.
type contact struct {
	group   *Group
	address string
	ctx     context.Context
	retire  context.CancelFunc
	// hurry cuts short the pause after a failure that was no misconduct.
	hurry   chan struct{}
	changed wake.Signal

	hits, bytes atomic.Int64
	// offences counts misconduct since the peer last did well for a while.
	offences int

	mu sync.Mutex
	// known is the last that was learnt of the peer. It can be asked only while state is Ready.
	known    acquaintance
	state    peer.State
	problem  error
	attempts int
}

func newContact(g *Group, address string) *contact {
	c := &contact{group: g, address: address, state: peer.Connecting, hurry: make(chan struct{}, 1)}
	c.ctx, c.retire = context.WithCancel(context.Background())
	g.Start(c.run)
	return c
}

func (c *contact) run(ctx context.Context) {
	defer context.AfterFunc(ctx, c.retire)()
	for failures := 0; c.ctx.Err() == nil; failures++ {
		start := time.Now()
		v := verdictOn(visit(c))
		if c.ctx.Err() != nil {
			return
		}
		c.leave(v)
		if time.Since(start) > v.retry.Longest {
			failures, c.offences = 0, 0
		}
		pause, hurry := v.retry.After(failures), c.hurry
		if v.state == peer.Avoided {
			pause, hurry = v.retry.After(c.offences), nil
			c.offences++
			c.group.Logger.Warn("a peer is avoided", "peer", c.address, "for", pause, "error", v.problem)
		}
		select {
		case <-time.After(pause):
		case <-hurry:
		case <-c.ctx.Done():
		}
		c.group.roster.forgetIfUnwanted(c)
	}
}

func (c *contact) update(change func()) {
	c.mu.Lock()
	change()
	c.mu.Unlock()
	c.group.roster.invalidate()
	c.changed.Raise()
}

// meet records what a visit has learnt, unless that has just been broken off.
func (c *contact) meet(visiting context.Context, a acquaintance) {
	arrived := false
	c.update(func() {
		if visiting.Err() == nil {
			arrived = c.state != peer.Ready
			c.known, c.state, c.problem = a, peer.Ready, nil
		}
	})
	if arrived && c.group.Met != nil {
		c.group.Met()
	}
}

func (c *contact) leave(v verdict) {
	c.update(func() { c.state, c.problem, c.attempts = v.state, v.problem, c.attempts+1 })
}

// suspend takes a connection that has failed out of the trees at once.
func (c *contact) suspend(failed acquaintance, v verdict) {
	c.update(func() {
		if c.known.meter == failed.meter && c.state == peer.Ready {
			c.state, c.problem = v.state, v.problem
		}
	})
}

func (c *contact) hit(size int) {
	c.hits.Add(1)
	c.bytes.Add(int64(size))
}

func (c *contact) poke() {
	select {
	case c.hurry <- struct{}{}:
	default:
	}
}

// try waits for an attempt to connect, and says why it failed.
func (c *contact) try(ctx context.Context) (problem error) {
	c.mu.Lock()
	before := c.attempts
	if c.state == peer.Unreachable || c.state == peer.Refused {
		c.poke()
	}
	c.mu.Unlock()
	if err := c.changed.Until(ctx, func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		problem = c.problem
		return c.attempts > before || c.state == peer.Ready || c.state == peer.Avoided
	}); err != nil {
		return err
	}
	return problem
}

func (c *contact) acquaintance() (a acquaintance, ready bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.known, c.state == peer.Ready
}

func (c *contact) stats() peer.Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := peer.Stats{
		Address: c.address, Host: c.known.host, User: c.known.who.User, Own: c.known.who.Own, State: c.state,
		Latency: c.known.link.RoundTrip.Seconds(), Hits: c.hits.Load(), BytesSaved: c.bytes.Load(),
	}
	if c.known.measured {
		s.Rate = int64(c.known.link.Rate)
	}
	if c.problem != nil {
		s.Problem = c.problem.Error()
	}
	return s
}
