// Package link carries the protocol's messages between sites, over gRPC and mutual TLS.
// It does not know what they mean, only that each may be sent twice.
package link

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/layout"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/protocol"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitefile"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
)

const (
	// marker starts a connection between sites. No TLS record does, so they can share the clients' port.
	marker       = 0xc7
	dialPatience = 5 * time.Second
	callPatience = time.Minute
	leastRate    = 4 << 10 // bytes a second
	frameSize    = 256 << 10
	maxMessage   = 2 * protocol.MaxBlocks * layout.BlockSize
)

var errStuck = errors.New("it takes calls, but does not answer them")

// A Client is a protocol.Network.
type Client struct {
	// Moved returns a site's address if it is not the one in the file. It must be set before the first call.
	Moved func(site int) string
	// Meter counts the traffic of this site's calls.
	Meter transport.Meter

	file  *sitefile.File
	lines []line
}

// A line is the connection to one site.
type line struct {
	turn chan struct{} // a lock that a context can give up on
	conn *transport.Conn
	down atomic.Bool
}

// NewClient connects to nothing yet.
func NewClient(file *sitefile.File) *Client {
	c := &Client{file: file, lines: make([]line, len(file.Members))}
	for i := range c.lines {
		c.lines[i].turn = make(chan struct{}, 1)
	}
	return c
}

// Exchange implements protocol.Network.
func (c *Client) Exchange(ctx context.Context, requests []*sitepb.Request) []protocol.Outcome {
	outcomes := make([]protocol.Outcome, len(requests))
	var calls sync.WaitGroup
	for site, request := range requests {
		if request != nil {
			calls.Go(func() { outcomes[site].Reply, outcomes[site].Err = c.call(ctx, site, request) })
		}
	}
	calls.Wait()
	return outcomes
}

// Down reports whether the last attempt to connect to a site failed.
func (c *Client) Down(site int) bool { return c.lines[site].down.Load() }

// Answers reports whether anything has a site's key at its address.
func (c *Client) Answers(ctx context.Context, site int) bool {
	conn, err := c.dial(ctx, site)
	if err == nil {
		_ = conn.Close()
	}
	return err == nil
}

func (c *Client) call(ctx context.Context, site int, request *sitepb.Request) (*sitepb.Reply, error) {
	var broken *transport.Conn
	for {
		conn, fresh, err := c.connect(ctx, site, broken)
		if err != nil {
			return nil, err
		}
		reply, err := callOn(ctx, conn, request)
		// An old connection may have died unnoticed, or lead to a folder that was replaced.
		if err == nil || fresh || broken != nil || ctx.Err() != nil || errors.Is(err, errStuck) {
			return reply, err
		}
		broken = conn
	}
}

func callOn(ctx context.Context, conn *transport.Conn, request *sitepb.Request) (*sitepb.Reply, error) {
	// A site whose disk hangs still answers pings. What has been sent may be long in the queues.
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stuck := time.AfterFunc(callPatience+time.Duration(proto.Size(request))*time.Second/leastRate, func() { cancel(errStuck) })
	defer stuck.Stop()
	reply := new(sitepb.Reply)
	stream, err := sitepb.NewSitesClient(conn).Call(ctx)
	if err == nil {
		// Why a send failed comes with the reply.
		if err = send(stream.Send, request); err == nil || errors.Is(err, io.EOF) {
			_ = stream.CloseSend()
			err = receive(func() (*sitepb.Frame, error) {
				defer stuck.Reset(callPatience)
				return stream.Recv()
			}, reply)
		}
	}
	if err != nil && ctx.Err() != nil {
		return nil, context.Cause(ctx)
	} else if err != nil {
		return nil, errors.New(status.Convert(err).Message())
	}
	return reply, nil
}

func (c *Client) connect(ctx context.Context, site int, broken *transport.Conn) (conn *transport.Conn, fresh bool, err error) {
	l := &c.lines[site]
	select {
	case l.turn <- struct{}{}:
		defer func() { <-l.turn }()
	case <-ctx.Done():
		return nil, false, ctx.Err()
	}
	if l.conn != nil && l.conn != broken {
		return l.conn, false, nil
	} else if l.conn != nil {
		_ = l.conn.Close()
	}
	l.conn, err = c.dial(ctx, site)
	l.down.Store(err != nil)
	return l.conn, true, err
}

func (c *Client) dial(ctx context.Context, site int) (conn *transport.Conn, err error) {
	member := c.file.Members[site]
	dialer := rpc.Dialer{Key: rpc.SiteKey(c.file.Identity, member.Key), Meter: &c.Meter, Net: dialMarked}
	// The file may have been edited since the site moved.
	var first error
	for _, address := range slices.Compact([]string{c.Moved(site), member.Address}) {
		if dialer.Address = address; address == "" {
			continue
		} else if conn, err = dialer.Dial(ctx, dialPatience); err == nil {
			return conn, nil
		} else if errors.Is(err, transport.ErrWrongServer) {
			err = errors.New("another site answers at its address")
		} else if errors.Is(err, io.EOF) {
			err = errors.New("what answers at its address is in no geoplex, or is starting")
		}
		if first == nil {
			first = err
		}
	}
	return nil, first
}

func dialMarked(ctx context.Context, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err == nil {
		// A failure shows again in the handshake.
		_, _ = conn.Write([]byte{marker})
	}
	return conn, err
}

// Close ends the connections. No call may be under way.
func (c *Client) Close() {
	for i := range c.lines {
		if conn := c.lines[i].conn; conn != nil {
			_ = conn.Close()
		}
	}
}

func send(to func(*sitepb.Frame) error, message proto.Message) error {
	data, err := proto.Marshal(message)
	for part := range slices.Chunk(data, frameSize) {
		if err == nil {
			err = to(&sitepb.Frame{Data: part})
		}
	}
	return err
}

func receive(from func() (*sitepb.Frame, error), message proto.Message) error {
	var parts [][]byte
	for size := 0; size <= maxMessage; {
		frame, err := from()
		if errors.Is(err, io.EOF) {
			return proto.Unmarshal(slices.Concat(parts...), message)
		} else if err != nil {
			return err
		}
		parts, size = append(parts, frame.Data), size+max(len(frame.Data), 1<<10)
	}
	return errors.New("a message between sites is too long")
}
