package rpc

import (
	"crypto/ed25519"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"strings"

	"github.com/caravanfs/caravanfs/internal/atomicfile"
	"github.com/caravanfs/caravanfs/internal/textfile"
)

const (
	keyMagic   = "CaravanFS key"
	keyVersion = "1"
	maxKeyFile = 16 << 10
)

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

// String names the key without its secret.
func (k Key) String() string { return "key of " + k.User }

// LogValue keeps the secret out of logs.
func (k Key) LogValue() slog.Value { return slog.StringValue(k.String()) }

// Marshal returns the text of a key file, secret included.
func (k *Key) Marshal() []byte {
	return fmt.Appendf(nil, "%s %s\nuser: %s\nserver: %x\nsecret: %x\n", keyMagic, keyVersion, k.User, []byte(k.Server), k.secret.Seed())
}

// Save writes a key file that only its owner can read.
func (k *Key) Save(path string) error { return atomicfile.Write(path, k.Marshal(), 0o600) }

// LoadKey reads a key file.
func LoadKey(path string) (*Key, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	text, err := io.ReadAll(io.LimitReader(f, maxKeyFile))
	if err != nil {
		return nil, err
	}
	key, err := ParseKey(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return key, nil
}

var errNotAKey = errors.New("not a CaravanFS key file; use admin.key from the server's data folder")

// ParseKey reads the text of a key file, also after a mailer or an editor has
// changed its encoding, line ends or spacing.
func ParseKey(text []byte) (*Key, error) {
	lines := slices.DeleteFunc(textfile.Lines(text), func(line string) bool { return line == "" })
	if len(lines) == 0 {
		return nil, errNotAKey
	}
	rest, ok := strings.CutPrefix(strings.Join(strings.Fields(lines[0]), " "), keyMagic+" ")
	if !ok {
		return nil, errNotAKey
	}
	if version, _, _ := strings.Cut(rest, " "); version != keyVersion {
		return nil, fmt.Errorf("the key file is from a newer version (%.8q); upgrade cfs", version)
	}
	fields := map[string]string{}
	for _, line := range lines[1:] {
		name, value, _ := strings.Cut(line, ":")
		name, value = strings.TrimSpace(name), strings.TrimSpace(value)
		if earlier := fields[name]; name == "secret" && earlier != "" && earlier != value {
			return nil, errors.New("the file holds more than one key; keep each in a file of its own")
		}
		fields[name] = value
	}
	server, errServer := hex.DecodeString(fields["server"])
	seed, errSeed := hex.DecodeString(fields["secret"])
	if errServer != nil || errSeed != nil || len(server) != ed25519.PublicKeySize || len(seed) != ed25519.SeedSize {
		return nil, errors.New("the key file is damaged or cut short; copy it again")
	}
	return &Key{User: fields["user"], Server: server, secret: ed25519.NewKeyFromSeed(seed)}, nil
}
