package testbed

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"

	"github.com/caravanfs/caravanfs/internal/net/testbed/internal/wire"
)

// A Rate is a number of bits a second.
type Rate int64

// Units of Rate.
const (
	Kbps Rate = 1000
	Mbps Rate = 1000 * Kbps
)

// A Shape is a link's speed. The zero Shape is as fast as the machine.
type Shape struct {
	// Rate holds for each direction, and counts TCP's payload. Zero is no limit.
	Rate      Rate
	RoundTrip time.Duration
}

// String gives the shape as in "10 Mb/s, 40 ms".
func (s Shape) String() string {
	text := "unshaped"
	if s.Rate > 0 {
		text = humanize.SI(float64(s.Rate), "b/s")
	}
	if s.RoundTrip > 0 {
		text += fmt.Sprintf(", %g ms", float64(s.RoundTrip)/float64(time.Millisecond))
	}
	return text
}

func (s Shape) pace() wire.Pace {
	return wire.Pace{BytesPerSecond: float64(s.Rate) / 8, Delay: s.RoundTrip / 2}
}

// smallestSendBuffer, which the kernel doubles, is about what a connection starts with.
const smallestSendBuffer = 32 << 10

func (s Shape) sendBuffer() int {
	return max(smallestSendBuffer, int(float64(s.Rate)/8*s.RoundTrip.Seconds()))
}

// Traffic counts the bytes that have crossed a link.
type Traffic struct{ ToServer, FromServer int64 }

// Total counts both directions.
func (t Traffic) Total() int64 { return t.ToServer + t.FromServer }

// A Link is a TCP proxy on loopback that behaves like a slow network. All its
// connections share its rate, and connecting costs a round trip. It does not
// imitate packet loss or slow start.
type Link struct {
	target      string
	listener    *net.TCPListener
	up, down    *wire.Wire
	running     sync.WaitGroup
	limitSender func(conn net.Conn, size int) bool

	mu    sync.Mutex
	shape Shape
	// era ends, and with it all connections, at each Reset.
	era    context.Context
	endEra context.CancelFunc
	closed bool
}

// LinkOptions vary a Link. The zero value is fine.
type LinkOptions struct {
	// LimitSender sets the send buffer at a connection's far end, and reports whether it found that end.
	// Without it the kernel sizes the buffer for loopback, which queues far more than the link would.
	LimitSender func(conn net.Conn, size int) bool
}

// NewLink starts a link to the server at target.
func NewLink(target string, shape Shape, o LinkOptions) (*Link, error) {
	return (&Link{up: new(wire.Wire), down: new(wire.Wire), limitSender: o.LimitSender}).branch(target, shape)
}

// Branch starts a link to another target that shares this one's rate, its traffic
// count and its cuts, as all that a host reaches through one modem does.
func (l *Link) Branch(target string) (*Link, error) {
	l.mu.Lock()
	shape := l.shape
	l.mu.Unlock()
	return l.branch(target, shape)
}

func (l *Link) branch(target string, shape Shape) (*Link, error) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, err
	}
	l = &Link{target: target, listener: listener, up: l.up, down: l.down, limitSender: l.limitSender}
	l.era, l.endEra = context.WithCancel(context.Background())
	if shape != (Shape{}) {
		if err := l.SetShape(shape); err != nil {
			l.Close()
			return nil, err
		}
	}
	l.running.Go(l.accept)
	return l, nil
}

// Addr is the HOST:PORT that clients dial.
func (l *Link) Addr() string { return l.listener.Addr().String() }

// Traffic returns the bytes delivered since the link started.
func (l *Link) Traffic() Traffic { return Traffic{l.up.Carried(), l.down.Carried()} }

// SetShape changes the speed. Connections that are open take it on too, but
// keep the socket buffers of the shape that they began with.
func (l *Link) SetShape(shape Shape) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.shape = shape
	l.up.SetPace(shape.pace())
	l.down.SetPace(shape.pace())
	raw, err := l.listener.SyscallConn()
	if err != nil {
		return err
	}
	return shape.pace().Tune(raw)
}

// Cut silences the link: connections stay open and new ones hang.
func (l *Link) Cut() {
	l.up.Block()
	l.down.Block()
}

// LoseReplies silences only the server, which still gets what clients send.
// Call Reset before Restore for the replies to be lost for good.
func (l *Link) LoseReplies() { l.down.Block() }

// Restore ends a Cut or LoseReplies. Connections that neither end has given up
// go on where they stopped, as TCP would by sending again.
func (l *Link) Restore() {
	l.up.Unblock()
	l.down.Unblock()
}

// Reset breaks all connections with a TCP reset, and drops what they had under way.
func (l *Link) Reset() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.endEra()
	if !l.closed {
		l.era, l.endEra = context.WithCancel(context.Background())
	}
}

// Close resets all connections and refuses new ones.
func (l *Link) Close() {
	l.mu.Lock()
	l.closed = true
	l.endEra()
	l.mu.Unlock()
	_ = l.listener.Close()
	l.running.Wait()
}

func (l *Link) accept() {
	for {
		client, err := l.listener.AcceptTCP()
		if err != nil {
			return
		}
		l.mu.Lock()
		era := l.era
		l.mu.Unlock()
		l.running.Go(func() { l.relay(era, client) })
	}
}

func (l *Link) relay(ctx context.Context, client *net.TCPConn) {
	server, err := l.dial(ctx)
	if err != nil {
		reset(client)
		return
	}
	keep := context.AfterFunc(ctx, func() {
		reset(client)
		reset(server)
	})
	// One direction's failure does not end the other, which may still be
	// carrying the last words of the side that has gone.
	var directions errgroup.Group
	directions.Go(func() error { return l.up.Carry(ctx, client, server) })
	directions.Go(func() error { return l.down.Carry(ctx, server, client) })
	l.limitSenders(ctx, client, server)
	_ = directions.Wait()
	if ctx.Err() == nil && keep() {
		_ = client.Close()
		_ = server.Close()
	}
}

func (l *Link) limitSenders(ctx context.Context, ends ...net.Conn) {
	l.mu.Lock()
	shape := l.shape
	l.mu.Unlock()
	if l.limitSender == nil || shape.Rate == 0 {
		return
	}
	// The server may not have accepted yet, and an end may be a stranger's.
	for pause := time.Millisecond; len(ends) > 0 && pause < time.Second; pause *= 4 {
		if wire.SleepUntil(ctx, time.Now().Add(pause)) != nil {
			return
		}
		ends = slices.DeleteFunc(ends, func(end net.Conn) bool { return l.limitSender(end, shape.sendBuffer()) })
	}
}

func (l *Link) dial(ctx context.Context) (*net.TCPConn, error) {
	for _, direction := range []*wire.Wire{l.up, l.down} {
		if err := direction.AwaitOpen(ctx); err != nil {
			return nil, err
		}
	}
	pace := l.down.Pace()
	if err := wire.SleepUntil(ctx, time.Now().Add(2*pace.Delay)); err != nil {
		return nil, err
	}
	var dialer net.Dialer
	if pace.BytesPerSecond > 0 {
		dialer.Control = func(_, _ string, c syscall.RawConn) error { return pace.Tune(c) }
	}
	conn, err := dialer.DialContext(ctx, "tcp", l.target)
	if err != nil {
		return nil, err
	}
	return conn.(*net.TCPConn), nil
}

func reset(c *net.TCPConn) {
	_ = c.SetLinger(0)
	_ = c.Close()
}
