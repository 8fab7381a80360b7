package va

import (
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/sys/keyfile"
)

const keyMagic = "CaravanFS VA key"

// A Key is the secret that a VA is sealed with. It stays on the hosts.
type Key struct{ secret [32]byte }

// NewKey draws a key.
func NewKey() *Key {
	k := new(Key)
	_, _ = rand.Read(k.secret[:]) // never fails
	return k
}

// KeyFrom makes a key of a secret that the hosts share already.
func KeyFrom(secret [32]byte) *Key { return &Key{secret} }

// String keeps the secret out of messages.
func (k Key) String() string { return "VA key " + k.Fingerprint() }

// LogValue keeps the secret out of logs.
func (k Key) LogValue() slog.Value { return slog.StringValue(k.String()) }

// Fingerprint tells keys apart, and gives nothing away.
func (k *Key) Fingerprint() string { return fmt.Sprintf("%.8x", k.derive("fingerprint", nil)) }

func (k *Key) derive(purpose string, salt []byte) []byte {
	derived := make([]byte, 32)
	blake3.DeriveKey("CaravanFS 2026-12 VA "+purpose, append(k.secret[:], salt...), derived)
	return derived
}

// Marshal returns the text of a key file, secret included.
func (k *Key) Marshal() []byte {
	return fmt.Appendf(nil, "%s %s\nsecret: %x\n", keyMagic, keyfile.Version, k.secret)
}

// ParseKey reverses Marshal.
func ParseKey(text []byte) (*Key, error) {
	fields, err := keyfile.Parse(text, keyMagic)
	if errors.Is(err, keyfile.ErrOtherKind) {
		return nil, errors.New("not the key of a VA; use the file that cfs va init wrote")
	} else if err != nil {
		return nil, err
	}
	secret, err := fields.Bytes("secret", len(Key{}.secret))
	if err != nil {
		return nil, err
	}
	return &Key{[32]byte(secret)}, nil
}
