package stores

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func TestHostsOnDifferentServersShareGoldenCopiesAndLeaveOneThatIsCutOff(t *testing.T) {
	t.Parallel()
	c := cfstest.New(t)
	store := c.Services().NewStore()
	one := c.ServeOn(store)
	link, err := c.Cluster.Link(store.Postgres.Addr, testbed.Shape{})
	cfstest.Check(t, err)
	afar := *store
	afar.Meta = strings.Replace(store.Meta, store.Postgres.Addr, link.Addr(), 1)
	other := c.ServeOn(&afar)

	one.Run("volume", "policy", "main", "stationary")
	keeper := c.Mount(one, rig.MountOptions{Flags: []string{"--share", "127.0.0.1:0"}})
	reader := c.Mount(other, rig.MountOptions{Also: []string{one.Addr}})
	write(t, keeper, "golden", noise(1, mib/2))
	keeper.Sync()
	gcAll(t, other)
	cfstest.AwaitContent(t, reader.Path("golden"), string(noise(1, mib/2)))
	if objects, err := store.Objects(); err != nil || strings.Contains(fmt.Sprint(objects), "/packs/") {
		t.Errorf("the bucket has %v (%v)", objects, err)
	}

	// The other server still takes connections, and has nothing true to say.
	link.Close()
	keeper.Shell("mv golden moved")
	cfstest.Eventually(t, "the change, through the first server", func() bool {
		_, err := os.Stat(reader.Path("moved"))
		return err == nil
	})
}
