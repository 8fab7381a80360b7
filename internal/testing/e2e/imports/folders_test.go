package imports

import (
	"testing"
)

func TestSecondFolderDeletesNothingOfTheFirst(t *testing.T) {
	eachWay(t, func(s *site, imports importer) {
		s.shell(`mkdir -p projects/docs; echo thesis >projects/thesis; echo plan >projects/docs/plan
			chmod 750 projects`)
		imports(s, "projects")
		// The new folder may get the inode of the old.
		s.shell(`rm -r projects; mkdir -p photos/docs; echo cat >photos/cat; echo list >photos/docs/list`)
		imports(s, "photos")
		s.shell("rm -r photos/docs")
		imports(s, "photos")
		// The deletion of docs has given way to the other folder's file in it.
		s.wantFiles(files{"thesis": "thesis", "docs/plan": "plan", "cat": "cat"}, 1)
		s.wantOutput("stat -c %a .", "750")
	})
}

func TestOtherFolderAtTheSamePathDeletesNothing(t *testing.T) {
	eachWay(t, func(s *site, imports importer) {
		s.shell(`mkdir -p card/DCIM; cd card/DCIM; for f in 1 2 3; do echo may >$f; done; touch -d 2020-05-01 *`)
		imports(s, "card")
		s.shell(`mv card may; mkdir -p card/DCIM; cd card/DCIM; for f in 1 2; do echo jun >$f; done`)
		s.wantText(imports(s, "card"), "Another folder had this path")
		s.wantFiles(files{
			"DCIM/1": "may", "DCIM/2": "may", "DCIM/3": "may", "DCIM/1.conflict": "jun", "DCIM/2.conflict": "jun",
		}, 2)
		s.wantNoEntry(func() { imports(s, "may") })
	})
}

func TestCopyPutBackAtThePathGoesOn(t *testing.T) {
	eachWay(t, func(s *site, imports importer) {
		s.shell(`mkdir src; cd src; for f in changed deleted edited same; do echo old >$f; done`)
		imports(s, "src")
		s.work("echo mount >edited")
		s.shell(`cp -r src copy; rm -r src copy/deleted; mv copy src; echo copy >src/changed`)
		imports(s, "src")
		s.wantFiles(files{"changed": "copy", "edited": "mount", "same": "old"}, 0)
	})
}

func TestFolderReplacesAnotherOnlyWhenTold(t *testing.T) {
	s := newSite(t)
	s.shell(`mkdir v; echo 0 >v/zero`)
	byCommand(s, "v")
	s.shell(`mv v v0; mkdir v v2; echo 1 | tee v/f v/dropped; echo 2 >v2/f`)
	byServer(s, "v")
	s.wantFailure(1, "no folder was imported from there", "volume", "import", "main", "v2", "--replaces", "absent")
	for range 2 {
		s.server.Run("volume", "import", "main", "v2", "--replaces", "v")
		s.wantFiles(files{"zero": "0", "f": "2"}, 0)
	}
	s.wantNoEntry(func() { byServer(s, "v2") })
}

func TestDestinationIsMadeAndHasNotesOfItsOwn(t *testing.T) {
	s := newSite(t)
	s.work("echo text >file")
	s.shell("mkdir -m 700 src; echo old | tee src/f src/g")
	s.server.Run("volume", "import", "main/photos/2020", "src")
	s.server.Run("volume", "import", "main/photos/copy/", "src")
	s.wantNoEntry(func() { s.server.Run("volume", "import", "main/photos/copy", "src") })
	s.wantOutput("stat -c %a . photos photos/2020", "755\n755\n700")

	s.work("mv photos/2020 moved")
	s.shell("echo new >src/f; rm src/g")
	s.server.Run("volume", "import", "main/photos/2020", "src")
	s.wantFiles(files{"file": "text", "moved/f": "new", "photos/copy/f": "old", "photos/copy/g": "old"}, 0)

	s.wantNoEntry(func() {
		s.wantFailure(1, "file is in the volume, and is no folder", "volume", "import", "main/file/below", "src")
		s.wantFailure(2, "no path in a volume", "volume", "import", "main/a/../b", "src")
		s.wantFailure(2, "snapshots", "volume", "import", "main/.snapshots/x", "src")
		s.wantFailure(2, "a name is empty", "volume", "import", "/photos", "src")
	})
}
