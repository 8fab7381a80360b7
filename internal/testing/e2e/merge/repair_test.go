package merge

import (
	"encoding/json"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// quarrel has two hosts work apart in a new folder that holds f, and then meet.
func (s *team) quarrel(folder string, first *host, does string, later *host, also string) {
	s.t.Helper()
	s.desk.Shell(fmt.Sprintf("mkdir %s; echo old >%[1]s/f", folder))
	s.meet()
	first.Shell("cd " + folder + "; " + does)
	later.Shell("cd " + folder + "; " + also)
	s.meet(first, later)
}

// wantSettled checks that every host has just these texts in a folder, and no conflict there.
func (s *team) wantSettled(folder string, want map[string]string) {
	s.t.Helper()
	s.meet(s.hosts()...)
	for _, h := range s.hosts() {
		if got, left := h.texts(folder), h.conflicts(folder); !maps.Equal(got, want) || len(left) > 0 {
			s.t.Errorf("in %s, %s has %q and the conflicts %v, want %q", folder, h.Name, got, left, want)
		}
	}
}

func (h *host) wantRefusal(args []string, words ...string) {
	h.t.Helper()
	_, err := h.Mount.Mount.Run(args...)
	wantWords(h.t, cfstest.Failure(h.t, err).Stderr, words...)
}

func wantWords(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Errorf("%q is missing from:\n%s", word, text)
		}
	}
}

func (h *host) keep(side, at string) []string { return []string{"repair", h.Path(at), "--keep", side} }

func TestRepairSettlesAConflictForEveryHost(t *testing.T) {
	t.Parallel()
	s := newTeam(t)
	const edit, remove = "echo ana >f", "rm f"
	ana, ben := map[string]string{"f": "ana"}, map[string]string{"f": "ben"}
	for i, c := range []struct {
		anaDoes  string
		repairer *host
		keep     string
		want     map[string]string
	}{
		{edit, s.studio, "mine", ben},
		{edit, s.studio, "theirs", ana},
		{edit, s.desk, "mine", ana},
		{edit, s.desk, "theirs", ben},
		// Ana's laptop made neither side.
		{edit, s.laptop, "mine", ana},
		{edit, s.laptop, "theirs", ben},
		{edit, s.laptop, "current", ana},
		{edit, s.laptop, "other", ben},
		{edit, s.studio, "both", map[string]string{"f": "ana", "f.conflict-…": "ben"}},
		{remove, s.laptop, "mine", nil},
		{remove, s.studio, "theirs", nil},
		{remove, s.studio, "mine", ben},
	} {
		folder := fmt.Sprint("case", i)
		s.quarrel(folder, s.desk, c.anaDoes, s.studio, "echo ben >f")
		c.repairer.Run(c.repairer.keep(c.keep, folder+"/f")...)
		s.wantSettled(folder, c.want)
	}
}

func TestRepairRefusesToGuessWhoseASideIs(t *testing.T) {
	t.Parallel()
	s := newTeam(t)
	s.quarrel("two", s.desk, "echo ana >f", s.studio, "echo ben >f")
	s.quarrel("one", s.desk, "echo desk >f", s.laptop, "echo laptop >f")
	cyd, tablet := s.join("cyd", "shop"), s.join("ana", "tablet")
	cyd.wantRefusal(cyd.keep("mine", "two/f"), "--keep current", "--keep other", "ana", "ben")
	tablet.wantRefusal(tablet.keep("theirs", "one/f"), "--keep current", "desk", "laptop")

	// A host knows its own side also after a remount.
	s.laptop.Restart()
	wantWords(t, s.laptop.Run("conflicts"), "(mine, by ana, on laptop)", "(theirs, by ben, on studio)", "cfs repair")
	s.laptop.Run(s.laptop.keep("mine", "one/f")...)
	s.wantSettled("one", map[string]string{"f": "laptop"})

	s.desk.wantRefusal(s.desk.keep("mine", "one/f"), "one/f", "not in conflict")
	s.desk.wantRefusal(s.desk.keep("ours", "two/f"), "--keep")
	s.desk.wantRefusal([]string{"repair", "--keep", "mine"}, "--all")
	if left := s.desk.Status().Conflicts; left != 1 {
		t.Errorf("%d conflicts are left, want 1", left)
	}
}

func TestRepairKeepsAMergeByHand(t *testing.T) {
	t.Parallel()
	s := newTeam(t)
	for i, save := range []string{"echo merged >f", "echo merged >t; mv t f", "mv f f~; echo merged >f; rm f~"} {
		folder := fmt.Sprint("case", i)
		s.quarrel(folder, s.desk, "echo ana >f", s.studio, "echo ben >f")
		s.studio.Shell("cd " + folder + "; " + save)
		s.studio.wantRefusal(s.studio.keep("mine", folder+"/f"), "--keep current")
		s.studio.wantRefusal(s.studio.keep("other", folder+"/f"), "--keep current")
		s.studio.Run(s.studio.keep("current", folder+"/f")...)
		s.wantSettled(folder, map[string]string{"f": "merged"})
	}
}

func TestWhatRepairDropsIsInTheHistory(t *testing.T) {
	t.Parallel()
	s := newTeam(t)
	s.desk.Shell("echo old >f")
	s.meet()
	s.desk.Shell("echo ana >f")
	s.studio.Shell("echo ben is longer >f")
	s.desk.visit()
	// Ben hears of Ana's edit and gives way, all before the server has seen his own.
	s.server.Run("volume", "quota", "main", "1")
	s.studio.Run("reconnect")
	s.studio.AwaitStatus("the conflict", func(status api.Status) bool { return status.Conflicts == 1 })
	s.studio.Run("disconnect")
	s.server.Run("volume", "quota", "main", "1G")
	said := s.studio.Run(s.studio.keep("theirs", "f")...)
	s.wantSettled("", map[string]string{"f": "ana"})

	s.desk.Run("reconnect")
	dropped := regexp.MustCompile(`cfs log \S*/(f\.conflict\S+)`).FindStringSubmatch(said)
	if dropped == nil {
		t.Fatalf("it does not say where to look:\n%s", said)
	}
	var versions []api.Version
	cfstest.Check(t, json.Unmarshal([]byte(s.desk.Run("log", s.desk.Path(dropped[1]), "--json")), &versions))
	wantWords(t, s.desk.Shell(fmt.Sprintf("cat .snapshots/@%d/%s", versions[len(versions)-1].Sequence, dropped[1])), "ben")
}

func TestRepairLeavesTheOnlySideThatIsLeft(t *testing.T) {
	t.Parallel()
	s := newTeam(t)
	s.quarrel("top", s.desk, "echo ana >f", s.studio, "echo ben >f")
	s.desk.Shell("rm top/f")
	wantWords(t, s.desk.Run("conflicts"), "nothing has the name now")
	s.desk.wantRefusal(s.desk.keep("mine", "top/f"), "last version", "--keep other")
	s.desk.Run(s.desk.keep("other", "top/f")...)
	s.wantSettled("top", map[string]string{"f": "ben"})
}

func TestRepairTakesManyPaths(t *testing.T) {
	t.Parallel()
	s := newTeam(t)
	const writeAll = "mkdir sub; for f in a b c sub/d sub/e; do echo %s >$f; done"
	s.quarrel("top", s.desk, fmt.Sprintf(writeAll, "ana"), s.studio, fmt.Sprintf(writeAll, "ben"))
	h := s.studio
	sides, _ := filepath.Glob(h.Path("top/[ab]*"))
	wantWords(t, h.Run(append([]string{"repair", "--keep", "mine"}, sides...)...), "Settled 2")
	h.wantRefusal([]string{"repair", "--all", h.Path("top/typo"), "--keep", "mine"}, "no such folder")
	h.Shell("echo merged >top/sub/e")
	h.wantRefusal([]string{"repair", "--all", h.Path("top/sub"), "--keep", "mine"}, "sub/e")
	wantWords(t, h.Run("repair", "--all", "--keep", "current"), "Settled 2")
	s.wantSettled("top", map[string]string{"f": "old", "a": "ben", "b": "ben", "c": "ana", "sub/d": "ben", "sub/e": "merged"})
}
