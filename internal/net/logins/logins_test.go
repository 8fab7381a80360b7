package logins

import (
	"crypto/ed25519"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/rpc"
)

var server = make(ed25519.PublicKey, ed25519.PublicKeySize)

func TestIssuedKeyIsKeptUnlessTheServerHasRefusedIt(t *testing.T) {
	for code, kept := range map[codes.Code]bool{codes.OK: true, codes.Unavailable: true, codes.AlreadyExists: false} {
		path := filepath.Join(t.TempDir(), "ana.key")
		_, err := Issue("ana", server, path, func(public []byte) error {
			if saved, err := rpc.LoadKey(path); err != nil || !saved.Public().Equal(ed25519.PublicKey(public)) {
				t.Errorf("the server hears of a key that is not saved: %v", err)
			}
			return status.Error(code, "the answer")
		})
		_, inDoubt := errors.AsType[Doubt](err)
		_, missing := os.Stat(path)
		if (missing == nil) != kept || (err == nil) != (code == codes.OK) || inDoubt != (code == codes.Unavailable) {
			t.Errorf("after %v: got %v, and for the file %v", code, err, missing)
		}
	}
}

func TestOnlyTheRememberedKeyIsReplaced(t *testing.T) {
	t.Setenv("XDG_CONFIG_HOME", t.TempDir())
	t.Setenv("HOME", t.TempDir())
	keys := map[string]*rpc.Key{}
	for _, user := range []string{"first", "second", "other"} {
		key, err := rpc.NewKey(user, server)
		if err != nil {
			t.Fatal(err)
		}
		keys[user] = key
	}
	const both = "a:1,[::1]:2"
	err := errors.Join(
		remember(both, keys["first"]),
		Replace(both, keys["first"], keys["second"]),
		Replace(both, keys["first"], keys["other"]))
	key, errKey := Key("unknown:3,[::1]:2", "")
	if err != nil || errKey != nil || key.User != "second" || Last() != both {
		t.Errorf("got %v, the last login %q, and %v", key, Last(), errors.Join(err, errKey))
	}
}
