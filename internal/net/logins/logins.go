// Package logins keeps the keys that cfs login has checked, so that later commands need no --key,
// and the address of the last login. An address may list several servers, with commas between them.
package logins

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/sys/atomicfile"
	"github.com/caravanfs/caravanfs/rpc"
)

func folder() (string, error) {
	config, err := os.UserConfigDir()
	return filepath.Join(config, "caravanfs"), err
}

func keyPath(dir, address string) string {
	return filepath.Join(dir, "keys", url.QueryEscape(address)+".key")
}

// Login checks a key against a server, remembers it, and returns its user.
func Login(ctx context.Context, address, keyFile string) (user string, err error) {
	key, err := rpc.LoadKey(keyFile)
	if err != nil {
		return "", err
	}
	user, err = (&rpc.Dialer{Address: address, Key: key}).Login(ctx)
	if err != nil {
		return "", fmt.Errorf("%s: %w", address, err)
	}
	return user, remember(address, key)
}

func remember(address string, key *rpc.Key) error {
	dir, err := folder()
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Join(dir, "keys"), 0o700); err != nil {
		return err
	}
	for one := range strings.SplitSeq(address, ",") {
		if err := key.Save(keyPath(dir, one)); err != nil {
			return err
		}
	}
	return atomicfile.Write(filepath.Join(dir, "last-login"), []byte(address+"\n"), 0o600)
}

// Replace remembers a new key if the old one is the one that is remembered.
func Replace(address string, old, key *rpc.Key) error {
	if remembered, err := Key(address, ""); err == nil && remembered.Public().Equal(old.Public()) {
		return remember(address, key)
	}
	return nil
}

// Last returns the address of the last login, or nothing.
func Last() string {
	dir, err := folder()
	if err != nil {
		return ""
	}
	address, _ := os.ReadFile(filepath.Join(dir, "last-login"))
	return strings.TrimSpace(string(address))
}

// Key loads the given key file, or with none the key that is remembered for the address.
func Key(address, keyFile string) (*rpc.Key, error) {
	if keyFile != "" {
		return rpc.LoadKey(keyFile)
	}
	if dir, err := folder(); err == nil {
		for one := range strings.SplitSeq(address, ",") {
			if key, err := rpc.LoadKey(keyPath(dir, one)); !errors.Is(err, fs.ErrNotExist) {
				return key, err
			}
		}
	}
	return nil, fmt.Errorf("%s: there is no key for this server; add --key FILE, or run cfs login", address)
}

// KeyFiles returns the paths of the remembered keys.
func KeyFiles() (paths []string) {
	dir, err := folder()
	if err != nil {
		return nil
	}
	files, _ := os.ReadDir(filepath.Join(dir, "keys"))
	for _, file := range files {
		if filepath.Ext(file.Name()) == ".key" {
			paths = append(paths, filepath.Join(dir, "keys", file.Name()))
		}
	}
	return paths
}

// Servers returns the addresses that have a remembered key.
func Servers() (addresses []string) {
	for _, path := range KeyFiles() {
		if address, err := url.QueryUnescape(strings.TrimSuffix(filepath.Base(path), ".key")); err == nil {
			addresses = append(addresses, address)
		}
	}
	return addresses
}

// A Doubt is the error of a registration that the server may have made all the same.
type Doubt string

func (d Doubt) Error() string { return string(d) }

// Issue makes a key on this machine, so that its secret never travels, and saves it in a new file.
// The file is safe before register tells the server, since the key may become the user's only one.
// It is removed if the server refuses, and stays after a Doubt.
func Issue(user string, server ed25519.PublicKey, path string, register func(public []byte) error) (*rpc.Key, error) {
	key, err := rpc.NewKey(user, server)
	if err != nil {
		return nil, err
	}
	claim, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("%s exists already; choose another --out", path)
	} else if err != nil {
		return nil, err
	}
	if err := cmp.Or(claim.Close(), key.Save(path)); err != nil {
		return nil, errors.Join(err, os.Remove(path))
	}
	err = register(key.Public())
	switch status.Code(err) {
	case codes.OK:
		return key, nil
	case codes.Unauthenticated, codes.PermissionDenied, codes.InvalidArgument, codes.NotFound, codes.AlreadyExists,
		codes.Unimplemented:
		return nil, errors.Join(err, os.Remove(path))
	}
	return nil, Doubt(status.Convert(err).Message())
}
