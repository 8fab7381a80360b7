package sets

import "testing"

func TestOtherSets(t *testing.T) {
	play(t, map[string]scene{
		"a named folder": namedFolder,
		"office locks":   officeLocks,
		"the trash":      trash,
	})
}

func namedFolder(s *site, dir string) {
	s.ana.in(dir, "echo '*.album' > ../.cfssets; mkdir my.album; cd my.album; echo old | tee index photo")
	s.part(".")
	s.ana.in(dir, "echo ana > my.album/index")
	s.bob.in(dir, "echo bob > my.album/photo")
	s.meet(s.ana, s.bob)
	s.eve.wantOutput(dir, "cat my.album/*", "ana\nold")
	s.eve.wantOutput(dir, "cat *conflict-bob*/*", "old\nbob")
	s.wantConflicts(dir, 1)
}

func officeLocks(s *site, dir string) {
	const locks = `'.~lock.plan.odt#' '~$plan.docx'`
	s.part(dir)
	s.ana.in(dir, "echo ana | tee "+locks)
	s.bob.in(dir, "echo bob | tee "+locks)
	s.meet(s.ana, s.bob)
	s.wantConflicts(dir, 0)
	s.bob.wantOutput(dir, "cat "+locks, "ana\nana")
	s.ana.in(dir, "rm "+locks)
	s.meet(s.ana, s.bob)
	s.wantConflicts(dir, 0)
	s.eve.wantOutput(dir, "ls -A", "")
}

func trash(s *site, dir string) {
	s.ana.in(dir, "mkdir -p .Trash-0/files .Trash-0/info ana bob; echo ana > ana/a.txt; echo bob > bob/a.txt")
	s.part(dir)
	for _, h := range []*host{s.ana, s.bob} {
		h.in(dir+"/"+h.Name, "echo Path="+h.Name+"/a.txt > ../.Trash-0/info/a.txt.trashinfo; mv a.txt ../.Trash-0/files")
	}
	s.meet(s.ana, s.bob)
	s.wantConflicts(dir, 0)
	s.eve.wantOutput(dir+"/.Trash-0/files", `for f in *; do echo $(cat "$f" "../info/$f.trashinfo"); done | sort`,
		"ana Path=ana/a.txt\nbob Path=bob/a.txt")
}
