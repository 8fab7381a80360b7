package imports

import (
	"fmt"
	"os"
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

func TestBothCommandsGoOnFromEachOthersImports(t *testing.T) {
	eachWay(t, func(s *site, first importer) {
		s.shell(`mkdir -p src/dir; cd src; for f in edited removed moved dir/f; do echo old >$f; done; ln dir/f link`)
		first(s, "src")
		s.work("echo mount >edited; rm removed; mv moved renamed")
		for round, imports := range []importer{byCommand, byServer, byCommand} {
			s.wantNoEntry(func() { imports(s, "src") })
			s.shell(fmt.Sprint("echo round ", round, " >src/count"))
			imports(s, "src")
		}
		s.wantFiles(files{"edited": "mount", "renamed": "old", "dir/f": "old", "link": "old", "count": "round 2"}, 0)

		// Another user of the machine has no notes, and the folder has moved.
		s.shell("mv src elsewhere")
		s.wantNoEntry(func() {
			_, err := s.NewHost().Cfs(s.about("volume", "import", "main", s.path("elsewhere"))...)
			cfstest.Check(s.t, err)
		})
	})
}

func TestServersOnOneStoreShareTheNotes(t *testing.T) {
	t.Parallel()
	s := &site{Cluster: cfstest.New(t), t: t}
	store := s.Services().NewStore()
	s.server = s.ServeOn(store)
	s.mount = s.Mount(s.server, rig.MountOptions{})
	s.shell("mkdir src; echo old | tee src/edited src/deleted")
	byCommand(s, "src")
	s.work("echo mount >edited")
	s.shell("rm src/deleted")
	s.ServeOn(store, "--import", s.path("src"))
	s.wantFiles(files{"edited": "mount"}, 0)
	s.wantNoEntry(func() { byCommand(s, "src") })
}

func TestNeitherCommandImportsTheOthersOwnFolder(t *testing.T) {
	s := newSite(t)
	s.shell("echo text >f; mkdir -p .state/caravanfs/imports")
	byServer(s, ".")
	byCommand(s, ".")
	byServer(s, ".")
	s.wantOutput(`ls -I "*.log"; ls .state/caravanfs`, "f")
}

func TestDeletionsAreReported(t *testing.T) {
	s := newSite(t)
	s.shell(`mkdir -p src/dir src/many; cd src; touch stays a b kind dir/f; cd many; touch $(seq 150)`)
	byCommand(s, "src")
	s.shell("cd src; rm -r a dir kind; mkdir kind")
	got := s.parse(s.server.Run("volume", "import", "main", "src", "--json"))
	if got.Deleted != 3 || !slices.Equal(got.DeletedPaths, []string{"a", "dir/f", "dir"}) {
		t.Errorf("got %+v", got)
	}
	s.shell("rm -r src/many")
	s.wantText(byCommand(s, "src"), "151 deletions", "Deleted many/1\n", "Deleted 51 more items\n")
	s.shell("rm src/b")
	s.wantText(byServer(s, "src"), "1 deletion\n", "Deleted b\n")
	s.wantFiles(files{"stays": ""}, 0)
}

func TestNotesGoBackWithARestoredServer(t *testing.T) {
	s := newSite(t)
	s.shell("mkdir src; echo first >src/f; echo old >src/edited")
	byCommand(s, "src")
	s.work("echo mount >edited")
	restore := s.backUp()
	s.shell("echo second | tee src/f src/g")
	byCommand(s, "src")
	restore()
	byCommand(s, "src")
	s.wantFiles(files{"f": "second", "g": "second", "edited": "mount"}, 0)
}

// importAs imports as a machine with another name would, with the state folder of the server's user or a new one.
func (s *site) importAs(machine, folder string, sharedHome bool) {
	s.t.Helper()
	need.Root(s.t)
	cfstest.Need(s.t, "unshare", "hostname")
	host := s.server.Host
	if !sharedHome {
		host = s.NewHost()
	}
	args := []string{"--uts", "sh", "-ec", `hostname "$0"; exec "$@"`, machine, cfstest.Binary(s.t)}
	args = append(args, s.about("volume", "import", "main", s.path(folder))...)
	_, err := host.Output(host.Command("unshare", args...))
	cfstest.Check(s.t, err)
}

func TestTwoMachinesWithOnePathShareNoNotes(t *testing.T) {
	s := newSite(t)
	s.shell("mkdir src; cd src; for f in a b only-here; do echo $f >$f; done")
	byCommand(s, "src")
	s.shell("mv src here; cp -a here src; rm src/only-here")
	s.importAs("stranger", "src", false)
	s.importAs("neighbour", "src", true)
	s.wantFiles(files{"a": "a", "b": "b", "only-here": "only-here"}, 0)
}

func TestMachineGoesOnUnderANewName(t *testing.T) {
	s := newSite(t)
	s.shell("mkdir src; echo first >src/f")
	byCommand(s, "src")
	s.shell("echo second >src/f")
	s.importAs("renamed", "src", true)
	s.wantFiles(files{"f": "second"}, 0)
}

func TestLostOrDamagedCopyOfTheNotesIsFetchedAgain(t *testing.T) {
	s := newSite(t)
	s.shell("mkdir src; echo old >src/edited")
	byCommand(s, "src")
	s.work("echo mount >edited")
	s.shell("for label in .state/caravanfs/imports/*/*/source; do test -s $label; echo rot >$label; done")
	s.wantNoEntry(func() { byCommand(s, "src") })
	cfstest.Check(t, os.RemoveAll(s.path(".state/caravanfs")))
	s.wantNoEntry(func() { byCommand(s, "src") })
}
