package peers

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// A site is a server whose volume has the folders a, b and c. Nothing in them compresses.
type site struct {
	*testing.T
	*cfstest.Cluster
	server *cfstest.Server
	source string
}

const folderSize = 4*20_000 + 300_000

func newSite(t *testing.T) *site {
	t.Parallel()
	s := &site{T: t, Cluster: cfstest.New(t)}
	s.source = s.NewDir("source")
	noise := rand.NewChaCha8([32]byte{})
	for _, folder := range []string{"a", "b", "c"} {
		s.check(os.Mkdir(filepath.Join(s.source, folder), 0o755))
		for i, size := range []int{20_000, 20_000, 20_000, 20_000, 300_000} {
			data := make([]byte, size)
			_, _ = noise.Read(data)
			s.check(os.WriteFile(filepath.Join(s.source, folder, fmt.Sprint("100% file ", i)), data, 0o644))
		}
	}
	s.server = s.Serve("--import", s.source)
	return s
}

func (s *site) check(err error) {
	s.Helper()
	cfstest.Check(s.T, err)
}

// mount is metered, so that the server is the last choice however busy the machine.
func (s *site) mount(via *testbed.Link, flags ...string) *cfstest.Mount {
	s.Helper()
	return s.Mount(s.server, rig.MountOptions{Via: via, Flags: append(flags, "--metered")})
}

func (s *site) read(m *cfstest.Mount, folder string) {
	s.Helper()
	cfstest.SameTrees(s.T, filepath.Join(s.source, folder), m.Path(folder))
}

// readAside fails unless most of a folder comes from elsewhere than the server. Wrong
// bytes fail at once. It tries again only if the right bytes came from the server, since on
// a starved machine an honest source may be taken for stalled.
func (s *site) readAside(m *cfstest.Mount, folder string) {
	s.Helper()
	cfstest.Eventually(s.T, "a read from elsewhere than the server", func() bool {
		before := m.Status().BytesFromLookaside
		cfstest.SameTrees(s.T, filepath.Join(s.source, folder), m.Path(folder))
		got := m.Status().BytesFromLookaside - before
		if got > folderSize*3/4 {
			return true
		}
		s.Logf("%d bytes came from elsewhere", got)
		m.Run("flushobject", m.Dir)
		time.Sleep(5 * time.Second)
		return false
	})
}

func (s *site) refused(err error, want string) {
	s.Helper()
	if said := cfstest.Failure(s.T, err).Stderr; !strings.Contains(said, want) || strings.Count(said, "\n") != 1 {
		s.Errorf("got %q, want one line with %q", said, want)
	}
}
