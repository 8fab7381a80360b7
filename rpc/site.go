package rpc

import (
	"crypto/ed25519"
	"crypto/tls"
	"errors"
	"slices"

	"google.golang.org/grpc"
)

// SiteKey is the Key with which one site of a geoplex dials another.
func SiteKey(identity ed25519.PrivateKey, other ed25519.PublicKey) *Key {
	return &Key{Server: other, secret: identity}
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
