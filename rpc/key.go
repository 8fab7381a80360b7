package rpc

import (
	"cmp"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"

	"github.com/zeebo/blake3"

	"google.golang.org/grpc"

	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/internal/sys/atomicfile"
	"github.com/caravanfs/caravanfs/internal/sys/keyfile"
)

const keyMagic = "CaravanFS key"

// A Key is a user's credential and the identity of the server that it is for.
// It holds no address, so it works through any tunnel.
type Key struct {
	// User is a label; the server knows the user by the credential.
	User   string
	Server ed25519.PublicKey
	secret ed25519.PrivateKey
}

// NewKey makes a fresh credential for the server with the given identity.
func NewKey(user string, server ed25519.PublicKey) (*Key, error) {
	_, secret, err := ed25519.GenerateKey(nil)
	return &Key{User: user, Server: server, secret: secret}, err
}

// Public is what a server stores to recognise the key.
func (k *Key) Public() ed25519.PublicKey { return k.secret.Public().(ed25519.PublicKey) }

// Fingerprint is a short name by which people can tell public keys apart.
func Fingerprint(public ed25519.PublicKey) string { return fmt.Sprintf("%.8x", []byte(public)) }

// String names the key without its secret.
func (k Key) String() string { return "key of " + k.User }

// LogValue keeps the secret out of logs.
func (k Key) LogValue() slog.Value { return slog.StringValue(k.String()) }

// Marshal returns the text of a key file, secret included.
func (k *Key) Marshal() []byte {
	return fmt.Appendf(nil, "%s %s\nuser: %s\nserver: %x\nsecret: %x\n", keyMagic, keyfile.Version, k.User, []byte(k.Server), k.secret.Seed())
}

// Save writes a key file that only its owner can read.
func (k *Key) Save(path string) error { return atomicfile.Write(path, k.Marshal(), 0o600) }

// LoadKey reads a key file.
func LoadKey(path string) (*Key, error) { return keyfile.Load(path, ParseKey) }

// ParseKey reads the text of a key file, also after a mailer or an editor has
// changed its encoding, line ends or spacing.
func ParseKey(text []byte) (*Key, error) {
	fields, err := keyfile.Parse(text, keyMagic)
	if errors.Is(err, keyfile.ErrOtherKind) {
		return nil, errors.New("not a CaravanFS key file; use admin.key from the server's data folder")
	} else if err != nil {
		return nil, err
	}
	server, errServer := fields.Bytes("server", ed25519.PublicKeySize)
	seed, errSeed := fields.Bytes("secret", ed25519.SeedSize)
	if err := cmp.Or(errServer, errSeed); err != nil {
		return nil, err
	}
	return &Key{User: fields["user"], Server: server, secret: ed25519.NewKeyFromSeed(seed)}, nil
}

// Derive returns a secret that all holders of this key share for one purpose,
// and from which the key cannot be worked out.
func (k *Key) Derive(purpose string) (secret [32]byte) {
	blake3.DeriveKey("CaravanFS 2026-12 secret derived from a user's key", append(k.secret.Seed(), purpose...), secret[:])
	return secret
}

// SiteKey is the Key with which one site of a geoplex dials another.
func SiteKey(identity ed25519.PrivateKey, other ed25519.PublicKey) *Key {
	return &Key{Server: other, secret: identity}
}

// PeerOptions is transport.ServerOptions for a mount that shares its cache. Its identity
// is its user's key, so two hosts of one user know each other by that alone.
func (k *Key) PeerOptions() ([]grpc.ServerOption, error) {
	return transport.ServerOptions(k.secret)
}
