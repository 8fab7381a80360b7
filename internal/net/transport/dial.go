package transport

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/net/braid"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
)

const (
	transportBuffer = 128 << 10
	// window is how much a server may send before it hears again. It is the most that gRPC would
	// grow to by itself, which takes many round trips, and more where losses spoil its estimate.
	window = 16 << 20
)

// ErrSilent says that nothing has arrived from the server for too long.
var ErrSilent = errors.New("the server does not answer")

// A Dialer makes connections as the holder of a key.
type Dialer struct {
	Identity ed25519.PrivateKey
	// Accept judges the key that the other side has proved it holds.
	Accept func(ed25519.PublicKey) bool
	// These may be zero. They are described at rpc.Dialer.
	Meter     *Meter
	Net       func(ctx context.Context, address string) (net.Conn, error)
	DeadAfter time.Duration
}

// A Conn is one connection. It never reconnects by itself: once the link has
// been silent for DeadAfter, or breaks, all its calls fail.
type Conn struct {
	*grpc.ClientConn
	// Address is the one that has answered.
	Address string
	raw     *meteredConn
}

// Dial connects to the first that answers of some addresses. It gives up once no byte has arrived for patience.
func (d *Dialer) Dial(ctx context.Context, addresses []string, patience time.Duration) (*Conn, error) {
	config, err := d.TLSConfig()
	if err != nil {
		return nil, err
	}
	return dialAny(ctx, addresses, func(ctx context.Context, address string) (*Conn, error) {
		return d.dialOne(ctx, address, patience, config)
	})
}

func (d *Dialer) dialOne(ctx context.Context, address string, patience time.Duration, config *tls.Config) (*Conn, error) {
	raw, err := d.connect(ctx, address, patience)
	if err != nil {
		return nil, err
	}
	secure := tls.Client(raw, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = raw.Close()
		if errors.As(err, new(tls.RecordHeaderError)) {
			err = errors.New("what answers there is not a CaravanFS server")
		}
		return nil, err
	}
	raw.patience.Store(int64(cmp.Or(d.DeadAfter, DeadAfter)))

	var used atomic.Bool
	client, err := grpc.NewClient("passthrough:///caravanfs",
		// TLS is already on, below gRPC, where its errors keep their type.
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) {
			if used.Swap(true) {
				return nil, net.ErrClosed
			}
			return secure, nil
		}),
		// Pings draw an answer from an idle server; meteredConn judges the silence.
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: time.Hour, PermitWithoutStream: true}),
		grpc.WithPerRPCCredentials(rulesCredentials{}),
		grpc.WithIdleTimeout(0),
		grpc.WithDisableRetry(),
		grpc.WithStreamInterceptor(timeStreams),
		grpc.WithWriteBufferSize(transportBuffer),
		grpc.WithStaticStreamWindowSize(window), grpc.WithStaticConnWindowSize(window),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(MaxMessage)))
	if err != nil {
		_ = raw.Close()
		return nil, err
	}
	return &Conn{client, address, raw}, nil
}

func (d *Dialer) connect(ctx context.Context, address string, patience time.Duration) (*meteredConn, error) {
	conn, err := d.reach(ctx, address, patience)
	if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, os.ErrDeadlineExceeded) {
		return nil, ErrSilent
	} else if failed := new(net.OpError); errors.As(err, &failed) {
		return nil, fmt.Errorf("cannot reach the server: %w", failed.Err)
	} else if err != nil {
		return nil, err
	}
	// The name may have several addresses, and the lanes must go where the trunk does.
	if d.Net == nil {
		address = conn.RemoteAddr().String()
	}
	lane := func(ctx context.Context) (net.Conn, error) { return d.reach(ctx, address, DeadAfter) }
	raw := &meteredConn{Conn: braid.Dialled(conn, lane), meter: d.Meter}
	if raw.meter == nil {
		raw.meter = new(Meter)
	}
	raw.patience.Store(int64(patience))
	return raw, nil
}

// reach gives the name's lookup a time of its own: a resolver waits five seconds for each dead server.
func (d *Dialer) reach(ctx context.Context, address string, patience time.Duration) (net.Conn, error) {
	const lookup = 12 * time.Second
	if d.Net != nil {
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		return d.Net(ctx, address)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	timer := time.AfterFunc(max(lookup, patience), func() { cancel(context.DeadlineExceeded) })
	defer timer.Stop()
	// Each of the name's addresses gets the patience, or a share of the whole time if that is less.
	dialer := net.Dialer{Timeout: max(lookup, patience) + time.Second, Control: func(string, string, syscall.RawConn) error {
		timer.Reset(patience)
		return nil
	}}
	conn, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return conn, err
}

// Close ends the connection at once, without waiting to say goodbye.
func (c *Conn) Close() error {
	_ = c.raw.Close()
	return c.ClientConn.Close()
}

// A meteredConn counts and caps its bytes, and fails a read that has waited too long.
// gRPC is always reading, so this judges the link and not any one call.
type meteredConn struct {
	net.Conn
	meter    *Meter
	patience atomic.Int64
}

func (c *meteredConn) Read(p []byte) (int, error) {
	if err := c.SetReadDeadline(time.Now().Add(time.Duration(c.patience.Load()))); err != nil {
		return 0, err
	}
	n, err := c.meter.Down.pass(p, c.Conn.Read)
	c.meter.received.Add(int64(n))
	if errors.Is(err, os.ErrDeadlineExceeded) {
		_ = c.Close()
		err = ErrSilent
	}
	return n, err
}

func (c *meteredConn) Write(p []byte) (n int, err error) {
	const bulk, blocked = 1 << 10, 250 * time.Millisecond
	for start := time.Now(); n < len(p) && err == nil; {
		var part int
		part, err = c.meter.Up.pass(p[n:], c.Conn.Write)
		n += part
		c.meter.sent.Add(int64(part))
		// A long request draws no answer until its end. Room that comes free in a full queue shows that the link lives.
		if err == nil && n > bulk && time.Since(start) > blocked {
			err = c.SetReadDeadline(time.Now().Add(time.Duration(c.patience.Load())))
		}
	}
	return n, err
}
