// Package rpc has what a client needs to reach a server: its address, a user's key, and a Dialer.
// The messages are in package pb.
package rpc

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// A Dialer makes connections to one server, or to any of several that share a store.
type Dialer struct {
	// Address is HOST:PORT, or a comma-separated list in the order of preference.
	Address string
	Key     *Key
	// Meter counts the connections' traffic. It may be nil.
	Meter *transport.Meter
	// Net replaces TCP. It may be nil.
	Net func(ctx context.Context, address string) (net.Conn, error)
	// DeadAfter replaces transport.DeadAfter, unless it is zero.
	DeadAfter time.Duration
}

// Dial connects and checks the server's identity. It gives up once no byte has
// arrived for patience.
func (d *Dialer) Dial(ctx context.Context, patience time.Duration) (*transport.Conn, error) {
	return d.dial(ctx, patience, func(key ed25519.PublicKey) bool { return d.Key.Server.Equal(key) })
}

// DialPeer is Dial for a peer, whose identity is not known beforehand. It
// returns the key that the peer has proved it holds, for the caller to judge.
func (d *Dialer) DialPeer(
	ctx context.Context, patience time.Duration,
) (conn *transport.Conn, key ed25519.PublicKey, err error) {
	conn, err = d.dial(ctx, patience, func(presented ed25519.PublicKey) bool {
		key = presented
		return key != nil
	})
	return conn, key, err
}

func (d *Dialer) dial(
	ctx context.Context, patience time.Duration, accept func(ed25519.PublicKey) bool,
) (*transport.Conn, error) {
	to := transport.Dialer{Identity: d.Key.secret, Accept: accept, Meter: d.Meter, Net: d.Net, DeadAfter: d.DeadAfter}
	return to.Dial(ctx, strings.Split(d.Address, ","), patience)
}

// Login checks that the server is the key's and accepts it, and returns the user's name there.
func (d *Dialer) Login(ctx context.Context) (string, error) {
	conn, err := d.Dial(ctx, transport.DeadAfter)
	if errors.Is(err, transport.ErrWrongServer) {
		return "", err
	} else if err != nil {
		return "", fmt.Errorf("%w; check the address, and that cfs serve is running", err)
	}
	defer func() { _ = conn.Close() }()
	reply, err := pb.NewVolumesClient(conn).Hello(ctx, new(pb.HelloRequest))
	if err != nil {
		return "", errors.New(status.Convert(err).Message())
	}
	return reply.User, nil
}
