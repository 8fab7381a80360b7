package stores

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func TestFailoverThatLosesARevocationLetsNoUserIn(t *testing.T) {
	c := cfstest.New(t)
	store := c.Services().NewStore()
	first := c.ServeOn(store)
	key := filepath.Join(first.Home, "bob.key")
	first.Run("user", "add", "bob", "--out", key)
	lagging, err := store.Postgres.NewStandby("lagging")
	cfstest.Check(t, err)
	cfstest.Check(t, lagging.Stop())
	first.Run("user", "revoke", "bob")
	first.Kill()
	store.Postgres.Crash()
	cfstest.Check(t, lagging.Start())
	cfstest.Check(t, lagging.Promote())

	store.Meta = lagging.URL(store.Bucket)
	second := c.ServeOn(store)
	_, err = second.Cfs("login", second.Addr, "--key", key)
	if said := cfstest.Failure(t, err).Stderr; !strings.Contains(said, "suspended") {
		t.Errorf("the revoked key got %q", said)
	}
}
