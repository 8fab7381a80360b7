package formats

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/rig"
	"github.com/caravanfs/caravanfs/internal/rig/cfstest"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// importNotes says where cfs looks for its notes on a folder. That depends on the folder's path, which differs in each run.
func (s sample) importNotes(server *cfstest.Server, folder string) string {
	s.t.Helper()
	key, err := rpc.LoadKey(server.Key)
	cfstest.Check(s.t, err)
	conn, err := (&rpc.Dialer{Address: server.Addr, Key: key}).Dial(s.t.Context(), rpc.DeadAfter)
	cfstest.Check(s.t, err)
	defer func() { _ = conn.Close() }()
	hello, err := pb.NewVolumesClient(conn).Hello(s.t.Context(), &pb.HelloRequest{Volume: "main"})
	cfstest.Check(s.t, err)
	folder, err = filepath.EvalSymlinks(folder)
	cfstest.Check(s.t, err)
	name := blake3.Sum256(append(hello.Identity, folder...))
	return filepath.Join(server.Home, ".state/caravanfs/imports", fmt.Sprintf("%x", name[:16]))
}

func TestImportsGoOnFromTheirNotes(t *testing.T) {
	// The server keeps notes on "served", and the command on "sent".
	folders := []string{"served", "sent"}
	importBoth := func(s sample) *cfstest.Server {
		server := s.serve("data", "data/admin.key", append(forEver, "--import", s.path("served"))...)
		s.shell(`[ ! -d notes ] || { mkdir -p "${1%/*}"; mv notes "$1"; }`, s.importNotes(server, s.path("sent")))
		server.Run("volume", "import", "main", s.path("sent"))
		return server
	}
	hold(t, "import", func(s sample) {
		for _, folder := range folders {
			s.shell(`mkdir -p "$1/$1"; cd "$1/$1"; for name in changed deleted edited; do echo first >$name; done`, folder)
		}
		server := importBoth(s)
		s.keep(s.importNotes(server, s.path("sent")), "notes")
		m := s.Mount(server, rig.MountOptions{})
		m.Shell("echo mounted | tee served/edited sent/edited")
		m.Sync()
		m.Stop()
		server.Stop()
	}, func(s sample) {
		for _, folder := range folders {
			s.shell(`cd "$1/$1"; rm deleted; echo second >changed`, folder)
		}
		// Without notes, nothing would be deleted, and the other files would be conflicts.
		m := s.Mount(importBoth(s), rig.MountOptions{})
		const want = "sent/changed:second\nsent/edited:mounted\nserved/changed:second\nserved/edited:mounted\n"
		if got := m.Shell("grep -r . sent served | LC_ALL=C sort"); got != want {
			s.t.Errorf("the volume has\n%s\nand should have\n%s", got, want)
		}
	})
}
