package imports

import (
	"path/filepath"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

func TestEditsOfAMovedExportMergeWithWorkThroughAMount(t *testing.T) {
	eachWay(t, func(s *site, imports importer) {
		s.work(`mkdir dir lone
			for f in changed deleted private edited removed moved both dir/f lone/f; do echo old >$f; done
			ln changed link`)
		s.server.Run("volume", "export", "main", "out")
		s.work(`echo mount | tee edited both private added; rm removed; mv moved renamed; mv dir folder`)
		s.shell(`mv out kept; cd kept; echo export | tee changed both moved new dir/new
			rm deleted lone/f; chmod 600 private`)
		s.wantText(imports(s, "kept"), "2 deletions")
		s.wantFiles(files{
			"changed": "export", "link": "export", "renamed": "export", "new": "export", "folder/new": "export",
			"edited": "mount", "private": "mount", "added": "mount", "folder/f": "old",
			"both": "mount", "both.conflict": "export",
		}, 1)
		s.wantOutput("stat -c %a private; stat -c %h link", "600\n2")
		s.wantNoEntry(func() { imports(s, "kept") })
	})
}

func TestModesOfAnExportMergeBitByBit(t *testing.T) {
	s := newSite(t)
	s.work("echo old | tee tool both")
	s.server.Run("volume", "export", "main", "out")
	s.work("chmod 600 tool; echo mount >both")
	s.shell("cd out; echo export | tee tool both; chmod u+x tool; chmod 600 both")
	byCommand(s, "out")
	s.wantOutput("stat -c %a tool both.conflict*", "700\n600")
}

func TestExportThatRanOutOfRoomLeavesNoPrivateFolders(t *testing.T) {
	need.Root(t)
	s := newSite(t)
	s.work("mkdir -m 2775 shared; head -c 2M /dev/urandom >shared/large")
	s.shell("mkdir small; mount -t tmpfs -o size=1m tmpfs small")
	defer s.shell("umount small")
	_, err := s.server.Server.Run("volume", "export", "main", "small/out")
	s.wantText(cfstest.Failure(t, err).Stderr, "space")
	byCommand(s, "small/out")
	s.wantOutput("stat -c %a shared; wc -c shared/*", "2775\n2097152 shared/large")
}

func TestExportOfASnapshotBringsBackOnlyItsEdits(t *testing.T) {
	s := newSite(t)
	s.work(`mkdir dir; for f in dir/changed dir/deleted edited removed both; do echo old >$f; done`)
	s.mount.Run("snapshot", "create", "monday")
	s.work(`echo mount | tee edited both added; rm removed`)
	s.server.Run("volume", "export", "main@monday", "out")
	s.shell(`cd out; echo export | tee dir/changed dir/new both; rm dir/deleted`)
	byCommand(s, "out")
	s.wantFiles(files{
		"dir/changed": "export", "dir/new": "export", "edited": "mount", "added": "mount",
		"both": "mount", "both.conflict": "export",
	}, 1)
}

func TestWhatAnExportCouldNotKeepIsNoChange(t *testing.T) {
	need.Root(t)
	cfstest.Need(t, "setfattr", "getfattr")
	s := newSite(t)
	s.shell(`mkdir src; cd src; echo tool >tool; chmod 4755 tool; mknod device c 1 3; ln -s tool link; mkfifo pipe
		echo old >tagged; for name in a b c; do setfattr -n user.$name -v old tagged; done`)
	byCommand(s, "src")
	s.wantText(s.server.Run("volume", "export", "main", "out"), "Left out")
	s.wantNoEntry(func() {
		if read := s.parse(s.server.Run("volume", "import", "main", "out", "--json")).Bytes; read != 0 {
			t.Errorf("%d bytes were read", read)
		}
	})

	s.work("setfattr -n user.a -v mount tagged")
	s.shell(`cd out; echo new >tagged; setfattr -n user.b -v export tagged; setfattr -x user.c tagged`)
	byCommand(s, "out")
	s.wantOutput("stat -c %F device; getfattr -d tagged | grep user",
		"character special file\nuser.a=\"mount\"\nuser.b=\"export\"")
}

func TestExportIntoAnEmptiedFolderIsItsNewBase(t *testing.T) {
	s := newSite(t)
	s.work("echo first >f")
	s.server.Run("volume", "export", "main", "out")
	byCommand(s, "out")
	s.work("echo second >f")
	s.shell("rm out/f")
	s.server.Run("volume", "export", "main", "out")
	s.shell("echo third >out/f")
	byServer(s, "out")
	s.wantFiles(files{"f": "third"}, 0)
	s.wantNoEntry(func() { byCommand(s, "out") })
}

func TestExportWithNowhereToKeepNotesSaysSo(t *testing.T) {
	s := newSite(t)
	s.work("echo text >f")
	host := s.NewHost()
	host.Env = append(host.Env, "XDG_STATE_HOME="+s.server.Key)
	said, err := host.Cfs(s.about("volume", "export", "main", "out")...)
	cfstest.Check(t, err)
	s.wantText(said, "Kept no notes", "not a directory")
	cfstest.SameTrees(t, s.mount.Dir, filepath.Join(host.Home, "out"))
}

func TestExportFromAfterARestoredBackupIsImportedWhole(t *testing.T) {
	eachWay(t, func(s *site, imports importer) {
		restore := s.backUp()
		s.work("echo text >lost")
		s.server.Run("volume", "export", "main", "out")
		restore()
		imports(s, "out")
		s.wantFiles(files{"lost": "text"}, 0)
	})
}
