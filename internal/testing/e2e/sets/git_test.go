package sets

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

const newRepository = `git init -q; echo first > first; git add first; git commit -qm first`

func commit(word string) string {
	return "echo " + word + " > " + word + "; git add " + word + "; git commit -qm " + word
}

func TestGit(t *testing.T) {
	play(t, map[string]scene{
		"a commit and then a status":   inTurn(true, statusMeetsCommit),
		"a status and then a commit":   inTurn(false, statusMeetsCommit),
		"staging travels":              stagingTravels,
		"locks stay":                   locksStay,
		"a turn during a commit":       turnDuringCommit,
		"two commits":                  twoCommits,
		"two new repositories":         twoNewRepositories,
		"a deletion and then a commit": inTurn(true, deletionMeetsCommit),
		"a commit and then a deletion": inTurn(false, deletionMeetsCommit),
	})
}

func statusMeetsCommit(s *site, dir string, first, second *host) {
	s.ana.in(dir, newRepository)
	s.part(dir)
	s.ana.in(dir, commit("ana"))
	s.bob.in(dir, `cp .git/index "$HOME"; touch -d 2001-01-01 first; git status; ! cmp .git/index "$HOME/index"`)
	s.meet(first, second)
	s.want(dir, "ana first")
	s.wantConflicts(dir, 0)
	s.bob.wantOutput(dir, "git status --short; git log --format=%s", "ana\nfirst")
}

func stagingTravels(s *site, dir string) {
	s.ana.in(dir, newRepository)
	s.meet(s.ana, s.bob)
	// The object is there already, so nothing but the index changes.
	s.bob.in(dir, "cp first copy; git add copy")
	s.meet(s.bob, s.ana)
	s.ana.wantOutput(dir, "git status --short", "A  copy")
}

func locksStay(s *site, dir string) {
	const locks = ".git/index.lock .git/refs/heads/main.lock"
	s.ana.in(dir, newRepository)
	s.part(dir)
	s.ana.in(dir, "echo held | tee "+locks)
	s.ana.wantNothingPending()
	s.ana.in(dir, "git tag later")
	s.meet(s.ana, s.bob)
	s.want(dir, "first")
	s.ana.wantOutput(dir, "cat "+locks, "held\nheld")
	s.bob.wantOutput(dir, commit("bob")+"; git tag", "later")
}

// The commit's tree goes to a side while its message is being edited, so no branch of the set itself may get it.
func turnDuringCommit(s *site, dir string) {
	s.ana.in(dir, newRepository)
	s.part(dir)
	s.ana.in(dir, "git tag ana")
	s.bob.in(dir, `mkfifo "$HOME/message"; echo bob > bob; git add bob`)
	committed := make(chan error, 1)
	go func() {
		_, err := s.bob.try(s.bob.Path(dir), `GIT_EDITOR='m=$(cat "$HOME/message"); echo $m >' git commit`)
		committed <- err
	}()
	// This waits for the editor to open the other end.
	message, err := os.OpenFile(filepath.Join(s.bob.Home, "message"), os.O_WRONLY, 0)
	cfstest.Check(s.t, err)
	s.meet(s.ana, s.bob)
	_, err = message.WriteString("bob")
	cfstest.Check(s.t, errors.Join(err, message.Close()))
	_ = cfstest.Failure(s.t, <-committed)
	s.bob.in(dir, commit("again"))
	s.meet(s.bob, s.ana)
	s.want(dir, "again first", "first")
}

func twoCommits(s *site, dir string) {
	s.ana.in(dir, newRepository)
	s.part(dir)
	s.ana.in(dir, commit("ana")+"; git gc -q")
	s.bob.in(dir, commit("bob")+"; git gc -q")
	s.meet(s.ana, s.bob)
	s.want(dir, "ana first", "bob first")
	s.wantConflicts(dir, 1)
}

func twoNewRepositories(s *site, dir string) {
	s.part(dir)
	s.ana.in(dir, "git init -q; "+commit("ana"))
	s.bob.in(dir, "git init -q; "+commit("bob"))
	s.meet(s.ana, s.bob)
	s.want(dir, "ana", "bob")
	s.wantConflicts(dir, 1)
}

func deletionMeetsCommit(s *site, dir string, first, second *host) {
	s.ana.in(dir, "mkdir repo; cd repo; "+newRepository)
	s.part(dir)
	s.ana.in(dir, "rm -r repo")
	s.bob.in(dir+"/repo", commit("bob"))
	s.meet(first, second)
	held := s.look(dir)
	if len(held) != 1 || len(held.all()) != 2 || len(s.conflicts(dir)) == 0 {
		s.t.Fatalf("want one git folder with both commits, and a conflict; got %q and %+v", held, s.conflicts(dir))
	}
}
