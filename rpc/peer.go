package rpc

import (
	"context"
	"crypto/ed25519"
	"time"

	"google.golang.org/grpc"
)

// PeerOptions is ServerOptions for a mount that shares its cache. Its identity
// is its user's key, so two hosts of one user know each other by that alone.
func (k *Key) PeerOptions() ([]grpc.ServerOption, error) { return ServerOptions(k.secret) }

// DialPeer is Dial for a peer, whose identity is not known beforehand. It
// returns the key that the peer has proved it holds, for the caller to judge.
func (d *Dialer) DialPeer(ctx context.Context, patience time.Duration) (conn *Conn, key ed25519.PublicKey, err error) {
	conn, err = d.dial(ctx, patience, func(presented ed25519.PublicKey) bool {
		key = presented
		return key != nil
	})
	return conn, key, err
}
