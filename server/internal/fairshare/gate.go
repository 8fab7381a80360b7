// Package fairshare bounds what each user can take of a server, so that none can
// starve the others or exhaust its memory. A user who asks for more waits
// behind their own calls, and never in front of another's. It knows nothing of
// what calls do.
package fairshare

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// ErrBusy is the kind of error for a call past its user's limits.
var ErrBusy = errors.New("this user has too many")

// trickle is more than the heartbeats and pings of an idle connection come to within Limits.Patience.
const trickle = 16 << 10

// Limits hold for each user, unless they say otherwise.
type Limits struct {
	Connections int
	// Open calls include those that only wait for news.
	Open int
	// Working calls may hold a request, a reply and what it takes to make it.
	Working, WorkingOnConnection int
	// Heavy ones among them have large requests, which take far more room once decoded.
	Heavy int
	// Waiting calls hold what flow control lets a client send unasked.
	Waiting int
	// While more bytes of replies than Unsent wait for the network, no call starts work.
	Unsent int64
	// Patience is how long a connection may stand still while others wait for what it holds.
	Patience time.Duration

	// Strangers is the number of all connections that have yet to show a known key, and Introduction the time that they get.
	Strangers    int
	Introduction time.Duration
}

// A Gate applies limits to the connections of its listeners. It is safe for concurrent use.
type Gate struct {
	limits         Limits
	received, sent atomic.Int64

	mu    sync.Mutex
	users map[string]*user
	// strangers are by the address that they come from, oldest first.
	strangers               map[string][]*conn
	strangerCount, allCount int
}

type user struct {
	name         string
	turns, heavy chan struct{}
	unsent       atomic.Int64
	// The gate's lock guards these.
	conns         map[*conn]struct{}
	open, waiting int
}

// NewGate has no connections yet.
func NewGate(limits Limits) *Gate {
	return &Gate{limits: limits, users: map[string]*user{}, strangers: map[string][]*conn{}}
}

// Load is what a gate has let in.
type Load struct {
	Connections, Open, Working, Waiting int
	// These count bytes on the wire from the start.
	Received, Sent int64
}

// Load adds up all users.
func (g *Gate) Load() Load {
	g.mu.Lock()
	defer g.mu.Unlock()
	load := Load{Connections: g.allCount, Received: g.received.Load(), Sent: g.sent.Load()}
	for _, u := range g.users {
		load.Open, load.Working, load.Waiting = load.Open+u.open, load.Working+len(u.turns), load.Waiting+u.waiting
	}
	return load
}

// Listen returns l with its connections under the gate.
func (g *Gate) Listen(l net.Listener) net.Listener { return listener{l, g} }

type listener struct {
	net.Listener
	gate *Gate
}

func (l listener) Accept() (net.Conn, error) {
	raw, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c := &conn{Conn: raw, gate: l.gate, turns: make(chan struct{}, l.gate.limits.WorkingOnConnection), lively: time.Now()}
	c.site, _, _ = net.SplitHostPort(raw.RemoteAddr().String())
	if surplus := l.gate.welcome(c); surplus != nil {
		_ = surplus.Close()
	}
	return c, nil
}

// welcome returns a stranger to close if there are too many: the oldest from the most crowded address.
func (g *Gate) welcome(c *conn) (surplus *conn) {
	g.mu.Lock()
	defer g.mu.Unlock()
	c.expiry = time.AfterFunc(g.limits.Introduction, func() { _ = c.Close() })
	g.strangers[c.site] = append(g.strangers[c.site], c)
	if g.strangerCount, g.allCount = g.strangerCount+1, g.allCount+1; g.strangerCount <= g.limits.Strangers {
		return nil
	}
	var crowd []*conn
	for _, conns := range g.strangers {
		if len(conns) > len(crowd) || len(conns) == len(crowd) && crowd[0] == c {
			crowd = conns
		}
	}
	return crowd[0]
}

// dropStranger reports false if c is none, or has been closed.
func (g *Gate) dropStranger(c *conn) bool {
	i := slices.Index(g.strangers[c.site], c)
	if i < 0 {
		return false
	}
	c.expiry.Stop()
	g.strangerCount--
	if g.strangers[c.site] = slices.Delete(g.strangers[c.site], i, i+1); len(g.strangers[c.site]) == 0 {
		delete(g.strangers, c.site)
	}
	return true
}

// adopt makes a stranger's connection a user's.
func (g *Gate) adopt(c *conn, name string) error {
	u := g.users[name]
	if u == nil {
		u = &user{name: name, turns: make(chan struct{}, g.limits.Working), heavy: make(chan struct{}, g.limits.Heavy), conns: map[*conn]struct{}{}}
	}
	if len(u.conns) >= g.limits.Connections {
		return fmt.Errorf("%w connections (%d); close some, or use more users", ErrBusy, len(u.conns))
	} else if !g.dropStranger(c) {
		return net.ErrClosed
	}
	g.users[name], u.conns[c] = u, struct{}{}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.user = u
	return nil
}

func (g *Gate) forget(c *conn) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.allCount--; !g.dropStranger(c) {
		delete(c.user.conns, c)
		g.release(c.user)
	}
}

// release forgets a user who holds nothing.
func (g *Gate) release(u *user) {
	if len(u.conns)+u.open == 0 && g.users[u.name] == u {
		delete(g.users, u.name)
	}
}

// closeStalled frees what a user's vanished or unwilling clients hold.
func (g *Gate) closeStalled(u *user) {
	var stalled []*conn
	g.mu.Lock()
	for c := range u.conns {
		if c.stalled(g.limits.Patience) {
			stalled = append(stalled, c)
		}
	}
	g.mu.Unlock()
	for _, c := range stalled {
		_ = c.Close()
	}
}
