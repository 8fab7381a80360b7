package formats

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// notesInFormat1 says where a client had its notes on a folder. That depends on the path, which differs in each run.
func (s sample) notesInFormat1(server *cfstest.Server, folder string) string {
	s.t.Helper()
	key, err := rpc.LoadKey(server.Key)
	cfstest.Check(s.t, err)
	conn, err := (&rpc.Dialer{Address: server.Addr, Key: key}).Dial(s.t.Context(), transport.DeadAfter)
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
	// The server imports "served", and the command "sent".
	folders := []string{"served", "sent"}
	serve := func(s sample, flags ...string) *cfstest.Server {
		return s.serve("data", "data/admin.key", slices.Concat(forEver, flags)...)
	}
	drawers := func(server *cfstest.Server) string { return filepath.Join(server.Home, ".state/caravanfs/imports") }
	fromFormat1 := func(s sample) *cfstest.Server {
		server := serve(s, "--import", s.path("served"))
		s.shell(`mkdir -p "${1%/*}"; mv notes "$1"`, s.notesInFormat1(server, s.path("sent")))
		server.Run("volume", "import", "main", s.path("sent"))
		return server
	}
	// Later notes name their folders, and the sample's are copies in another place.
	fromSources := func(s sample) *cfstest.Server {
		server := serve(s)
		s.shell(`mkdir -p "${1%/*}"; mv drawers "$1"`, drawers(server))
		for _, folder := range folders {
			original := filepath.Join(s.noted("path"), folder)
			server.Run("volume", "import", "main", s.path(folder), "--replaces", original)
		}
		return server
	}
	hold(t, "import", func(s sample) {
		for _, folder := range folders {
			s.shell(`mkdir -p "$1/$1"; cd "$1/$1"; for name in changed deleted edited; do echo first >$name; done`, folder)
		}
		server := serve(s, "--import", s.path("served"))
		server.Run("volume", "import", "main", s.path("sent"))
		s.keep(drawers(server), "drawers")
		s.shell(`printf %s "$(pwd -P)" >path`)
		m := s.Mount(server, rig.MountOptions{})
		m.Shell("echo mounted | tee served/edited sent/edited")
		m.Sync()
		m.Stop()
		server.Stop()
	}, func(s sample) {
		for _, folder := range folders {
			s.shell(`cd "$1/$1"; rm deleted; echo second >changed`, folder)
		}
		importBoth := fromSources
		if _, err := os.Stat(s.path("notes")); err == nil {
			importBoth = fromFormat1
		}
		// Without notes, nothing would be deleted, and the other files would be conflicts.
		m := s.Mount(importBoth(s), rig.MountOptions{})
		const want = "sent/changed:second\nsent/edited:mounted\nserved/changed:second\nserved/edited:mounted\n"
		if got := m.Shell("grep -r . sent served | LC_ALL=C sort"); got != want {
			s.t.Errorf("the volume has\n%s\nand should have\n%s", got, want)
		}
	})
}

func TestServersNotesInFormat1GoToNoOtherFolder(t *testing.T) {
	t.Parallel()
	archive, err := filepath.Abs("testdata/1/import.tar.gz")
	cfstest.Check(t, err)
	s := newSample(t)
	s.shell(`tar -xzf "$1" --no-same-owner`, archive)
	// One has the same name at its top. The other is a client's copy, which lacks a file.
	s.shell(`mkdir -p other/served; echo cat >other/served/cat; cp -a served copy; rm copy/served/changed`)
	server := s.serve("data", "data/admin.key", slices.Concat(forEver, []string{"--import", s.path("other")})...)
	server.Run("volume", "import", "main", s.path("copy"))
	s.shell("rm served/served/deleted")
	server.Restart("--import", s.path("served"))
	const want = "served/cat:cat\nserved/changed:first\nserved/edited:mounted\n"
	m := s.Mount(server, rig.MountOptions{})
	if got := m.Shell("grep -r . served --exclude '*.conflict-*' | LC_ALL=C sort"); got != want {
		t.Errorf("the volume has\n%s\nand should have\n%s", got, want)
	}
}
