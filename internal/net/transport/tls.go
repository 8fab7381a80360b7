package transport

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"math/big"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/peer"
)

// ErrWrongServer says that the server is not the one that the key pins.
var ErrWrongServer = errors.New("this is not the server that the key is for; check the address, or use that server's key")

// certificate wraps a key for TLS. Both sides compare bare keys, so no name,
// date or clock matters.
func certificate(key ed25519.PrivateKey) (tls.Certificate, error) {
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, err
}

func peerKey(state tls.ConnectionState) ed25519.PublicKey {
	if len(state.PeerCertificates) == 0 {
		return nil
	}
	key, _ := state.PeerCertificates[0].PublicKey.(ed25519.PublicKey)
	return key
}

// TLSConfig is that of the dialling side.
func (d *Dialer) TLSConfig() (*tls.Config, error) {
	cert, err := certificate(d.Identity)
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{cert},
		NextProtos:   []string{"h2"},
		// The pin below takes the place of a chain of authorities.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			if !d.Accept(peerKey(state)) {
				return ErrWrongServer
			}
			return nil
		},
	}, err
}

// ServerOptions returns what a gRPC server with the given identity needs. It
// admits any key, so that a wrong one gets a clear answer: check Caller on
// every call.
func ServerOptions(identity ed25519.PrivateKey) ([]grpc.ServerOption, error) {
	return serverOptions(identity, nil)
}

// SiteOptions is ServerOptions for a site of a geoplex, whose TLS admits only the given keys.
func SiteOptions(identity ed25519.PrivateKey, others []ed25519.PublicKey) ([]grpc.ServerOption, error) {
	return serverOptions(identity, func(state tls.ConnectionState) error {
		if !slices.ContainsFunc(others, func(key ed25519.PublicKey) bool { return key.Equal(peerKey(state)) }) {
			return errors.New("not a site of this geoplex")
		}
		return nil
	})
}

func serverOptions(identity ed25519.PrivateKey, verify func(tls.ConnectionState) error) ([]grpc.ServerOption, error) {
	cert, err := certificate(identity)
	return []grpc.ServerOption{
		grpc.Creds(credentials.NewTLS(&tls.Config{
			MinVersion:             tls.VersionTLS13,
			Certificates:           []tls.Certificate{cert},
			ClientAuth:             tls.RequireAnyClientCert,
			SessionTicketsDisabled: true,
			VerifyConnection:       verify,
		})),
		grpc.MaxRecvMsgSize(MaxMessage),
		grpc.MaxConcurrentStreams(64),
		// TLS has buffers of its own, and writes no more than this at a time. A change
		// makes every connection take one at the same moment.
		grpc.WriteBufferSize(16 << 10), grpc.ReadBufferSize(4 << 10),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: time.Second, PermitWithoutStream: true}),
		// Frees what a vanished client held, long after any queue has drained.
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: time.Minute, Timeout: 5 * time.Minute}),
	}, err
}

// Caller returns the key that the client of a call has proved it holds, or nil.
func Caller(ctx context.Context) ed25519.PublicKey {
	p, ok := peer.FromContext(ctx)
	if !ok {
		return nil
	}
	info, _ := p.AuthInfo.(credentials.TLSInfo)
	return peerKey(info.State)
}
