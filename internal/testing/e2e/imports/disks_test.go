package imports

import (
	"testing"
)

func TestEmptiedFolderIsSkippedUnlessForced(t *testing.T) {
	s := newSite(t)
	s.shell("mkdir -p src/disk; echo old | tee src/f src/disk/f")
	byCommand(s, "src")
	s.shell("rm src/disk/f; echo new >src/f")
	got := s.parse(s.wantFailure(1, "src/disk: the folder is empty", "volume", "import", "main", "src", "--json"))
	if got.Skipped != 1 || len(got.SkippedReasons) != 1 || got.Deleted != 0 {
		t.Errorf("got %+v", got)
	}
	s.wantText(byServer(s, "src"), "SKIPPED", "src/disk", "--force")
	s.wantFiles(files{"f": "new", "disk/f": "old"}, 0)
	s.server.Run("volume", "import", "main", "src", "--force")
	s.wantFiles(files{"f": "new"}, 0)

	s.shell("rm -r src/*")
	s.wantFailure(1, "src: the folder is empty", "volume", "import", "main", "src")
	s.shell("mv src away; mkdir src")
	s.wantFailure(1, "src: the folder is empty", "volume", "import", "main", "src")
	s.wantFiles(files{"f": "new"}, 0)
}

func TestMissingDiskIsNoDeletion(t *testing.T) {
	s := newSite(t)
	const fill = "cd src/media/disk; echo cat >cat; echo dog >dog"
	unplug := s.plugIn("src/media/disk")
	s.shell("echo text >src/f; " + fill)
	byCommand(s, "src")
	all := files{"f": "text", "media/disk/cat": "cat", "media/disk/dog": "dog"}
	wantSkipped := func() {
		t.Helper()
		s.wantFailure(1, "src/media/disk", "volume", "import", "main", "src")
		s.wantFiles(all, 0)
	}

	unplug()
	s.shell("echo stray >src/media/disk/stray")
	wantSkipped()
	unplug = s.plugIn("src/media/disk")
	s.shell("echo other >src/media/disk/other")
	wantSkipped()
	unplug()
	s.shell("rm -r src/media")
	wantSkipped()

	// The files are back, and a deletion on a disk that is there counts.
	s.plugIn("src/media/disk")
	s.shell(fill)
	byCommand(s, "src")
	s.shell("rm src/media/disk/dog")
	byCommand(s, "src")
	s.wantFiles(files{"f": "text", "media/disk/cat": "cat"}, 0)
}
