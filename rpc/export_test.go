package rpc

import (
	"crypto/ed25519"
	"crypto/tls"

	"github.com/caravanfs/caravanfs/internal/net/transport"
)

// TLSConfig lets a test connect without this package's headers, as the first release did.
func (k *Key) TLSConfig() (*tls.Config, error) {
	d := transport.Dialer{Identity: k.secret, Accept: func(key ed25519.PublicKey) bool { return k.Server.Equal(key) }}
	return d.TLSConfig()
}
