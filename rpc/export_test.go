package rpc

import (
	"crypto/ed25519"
	"crypto/tls"
)

// TLSConfig lets a test connect without this package's headers, as the first release did.
func (k *Key) TLSConfig() (*tls.Config, error) {
	return k.tlsConfig(func(key ed25519.PublicKey) bool { return k.Server.Equal(key) })
}
