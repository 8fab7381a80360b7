package merge

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// gitWords starts each script. Commit takes a word that is both the message and the name of a new file.
const gitWords = `set -e
export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1 GIT_TEMPLATE_DIR= EMAIL=a@example.com
export GIT_AUTHOR_NAME=a GIT_COMMITTER_NAME=a
commit() { echo $1 >$1; git add $1; git commit -qm $1; }
`

// in runs a script in each of some folders.
func (h *host) in(folders, script string) string {
	h.t.Helper()
	return strings.TrimSpace(h.Shell(fmt.Sprintf("%sfor d in %s; do mkdir -p $d; (cd $d; %s\n); done", gitWords, folders, script)))
}

func (h *host) wantOutput(folder, script, want string) {
	h.t.Helper()
	if got := strings.Join(strings.Fields(h.in(folder, script)), " "); conflictSuffix.ReplaceAllString(got, ".conflict-…") != want {
		h.t.Errorf("in %s on %s, %s gives %q, want %q", folder, h.Name, script, got, want)
	}
}

// wantSets checks all the conflicts, each given as its path, its kind and its kind of set.
func (h *host) wantSets(want ...string) {
	h.t.Helper()
	var all []api.Conflict
	cfstest.Check(h.t, json.Unmarshal([]byte(h.Run("conflicts", "--json")), &all))
	var got []string
	for _, c := range all {
		got = append(got, fmt.Sprint(c.Path, " ", c.Kind, " ", c.Set))
	}
	if !slices.Equal(got, want) {
		h.t.Fatalf("%s lists %q, want %q", h.Name, got, want)
	}
}

// commitsIn prints, once git has thrown away all that no ref reaches, the subjects of a folder's commits.
const commitsIn = `commits() {
	copy=$(mktemp -d); cp -r $1/. $copy; git="git --git-dir $copy"
	$git fsck --strict --no-dangling 2>&1
	$git reflog expire --expire=now --all; $git gc -q --prune=now; $git fsck --strict 2>&1
	$git log --all --format=%s | grep -v '^index on' | sed 's/.*: //' | sort; rm -rf $copy
}
`

func TestNoChoiceLosesACommit(t *testing.T) {
	t.Parallel()
	cfstest.Need(t, "git")
	s := newTeam(t)
	const hook = "mkdir .git/hooks; echo hook >.git/hooks/mine"
	s.desk.in("a b gone", "git init -qb main; commit base; git tag same; "+hook)
	s.desk.in("new", "true")
	s.meet()
	s.desk.in("a b gone", "commit desk")
	s.desk.in("b/.git/modules/m", "git init -q --bare; git update-ref HEAD $(git commit-tree -m inner $(git mktree </dev/null))")
	s.laptop.in("b/.git/modules/m", "git init -q --bare")
	s.desk.in("new", "git init -qb main; commit desk")
	const bare = "git init -qb main --bare bare; git -C new push -q ../bare main"
	s.desk.in(".", bare)
	// More names than one group holds.
	s.desk.in("b", "mkdir .git/info; (cd .git/info; touch $(seq 260))")
	s.studio.in("a", `commit packed; git tag -am note v1; git gc -q; git branch old; commit loose
		for n in 1 2; do echo $n >loose; git stash -qm stash$n; done
		git worktree add -q --detach w; (cd w; commit worktree)
		git checkout -q --detach; commit detached`)
	s.studio.in("b", "commit studio")
	s.studio.in("new", "git init -qb main; commit studio; "+hook)
	s.studio.in(".", bare)
	s.laptop.in("b", "commit laptop")
	s.studio.Shell("rm -rf gone/.git")
	s.meet(s.desk, s.laptop, s.studio)
	h := s.laptop
	h.wantSets("a/.git both-changed git", "b/.git both-changed git", "b/.git both-changed git", "bare both-changed git",
		"gone/.git changed-and-deleted git", "new/.git both-changed git")
	wantWords(t, h.Run("conflicts"), "a git repository (a set of files)")
	wantWords(t, h.Run("diff", "a/.git"), "refs/heads/old\n  current: none", "cfs repair "+h.Path("a/.git")+" --keep current")
	h.wantRefusal([]string{"repair", "a/.git", "--tool", "true"}, "git merge the ref")
	h.wantRefusal(h.keep("other", "gone/.git"), "no other git folder", "by hand")
	h.Shell("touch a/.git/index.lock")
	h.wantRefusal(h.keep("current", "a/.git"), "index.lock")
	h.Shell("rm a/.git/index.lock; git -C b status")

	wantWords(t, h.Run(h.keep("mine", "a/.git")...), "refs/conflicts/studio-")
	wantWords(t, h.Run(h.keep("mine", "b/.git")...), "refs/conflicts/desk-")
	h.Run("repair", "new/.git", "bare", "--keep", "other")
	h.Run(h.keep("current", "gone/.git")...)
	h.Kill()
	h.Start()
	h.Sync()
	h = s.desk
	h.visit()
	h.wantSets()
	h.wantOutput("a b gone new", "ls -Ad .[a-z]*", ".git .git .git .git")
	h.wantOutput("a b gone new", "git log -1 --format=%s", "desk laptop desk studio")
	h.wantOutput("a", "git for-each-ref refs/conflicts --format='%(refname:lstrip=3)'",
		"HEAD heads/main heads/old stash stash-1 tags/v1 worktrees/w/HEAD")
	h.wantOutput("a", commitsIn+"commits .git", "base desk detached loose packed stash1 stash2 worktree")
	h.wantOutput("b", commitsIn+"commits .git/modules/m | grep -v ^notice", "inner")
	h.wantOutput("b new", "cat .git/hooks/mine", "hook hook")
	h.wantOutput(".", commitsIn+"ls; commits bare", "a b bare gone new desk studio")
	h.wantOutput("b new", commitsIn+"commits .git", "base desk laptop studio desk studio")
}

func TestRepairRefusesWhatWouldLoseCommits(t *testing.T) {
	t.Parallel()
	s := newTeam(t)
	const all = "module reftable shallow uncached"
	s.desk.in(all, "mkdir -p .git/objects .git/refs; echo 'ref: refs/main' >.git/HEAD")
	s.meet()
	s.desk.in(all, "printf '%040d' 1 >.git/refs/main")
	s.studio.in(all, "printf '%040d' 2 >.git/refs/main")
	s.studio.in("module/.git/modules/m", "mkdir objects refs; printf '%040d' 3 >HEAD")
	s.studio.Shell("mkdir reftable/.git/reftable; printf '%040d' 2 >shallow/.git/shallow; printf '%040d' 4 >uncached/.git/HEAD")
	s.meet(s.desk, s.studio)
	h := s.laptop
	for folder, why := range map[string]string{"module": `"modules/m"`, "reftable": "reftable format", "shallow": "not shallow"} {
		h.wantRefusal(h.keep("current", folder+"/.git"), why, "--keep both")
	}
	h.Run("flushobject", h.Path("uncached"))
	h.wantRefusal(h.keep("current", "uncached/.git"), "is not cached", "in reach")
	if pending := h.Status().Pending; pending > 0 {
		t.Errorf("refusals have made %d changes", pending)
	}
	h.Run("repair", "--all", "--keep", "both")
	h.wantSets()
}

// Desk has the current side and studio the other. Each folder is named for what goes on while the laptop repairs it.
func TestRepairOfARepositoryLeavesWorkInFlightAlone(t *testing.T) {
	t.Parallel()
	cfstest.Need(t, "git")
	s := newTeam(t)
	const all = "before after opposed"
	s.desk.in(all, "git init -qb main; commit base")
	s.meet()
	s.desk.in(all, "commit desk")
	s.studio.in(all, "commit studio")
	s.meet(s.desk, s.studio)
	s.laptop.Run("repair", "--all", "--keep", "other")
	s.desk.in("before", "commit flight")
	s.desk.Run(s.desk.keep("current", "opposed/.git")...)
	s.studio.in("after", "commit flight")
	s.meet(s.desk, s.laptop, s.studio)

	h := s.laptop
	h.wantSets("after/.git both-changed git", "before/.git both-changed git", "opposed/.git both-changed git")
	h.wantOutput(all, "ls -Ad .[a-z]*", ".git .git.conflict-… .git .git.conflict-… .git .git.conflict-…")
	const sides = commitsIn + "commits .git; echo /; commits .git.conflict-*"
	h.wantOutput("before", sides, "base desk flight / base desk studio")
	h.wantOutput("after", sides, "base desk studio / base desk flight")
	h.wantOutput("opposed", sides, "base desk studio / base desk studio")
}

const (
	// insert leaves its row in the log, as a program does that is killed.
	insert = `sqlite3 s.db 'pragma journal_mode=wal' 'create table if not exists t(x)' "insert into t values('%s')" '.system kill -9 $PPID' || true
		rm -f s.db-shm`
	rows = `for db in s.db s.conflict-*.db; do test ! -e $db || sqlite3 $db 'pragma integrity_check' 'select x from t'; done`
)

func TestRepairKeepsADatabaseWithItsLog(t *testing.T) {
	t.Parallel()
	cfstest.Need(t, "sqlite3")
	s := newTeam(t)
	const old = "after before changed current gone other"
	s.desk.in(old+" vacant", fmt.Sprintf(insert, "base"))
	s.desk.in("new", "true")
	s.meet()
	s.desk.in(old+" new", fmt.Sprintf(insert, "desk"))
	s.studio.in("after before changed current new other vacant", fmt.Sprintf(insert, "studio"))
	s.desk.Shell("rm vacant/s.db vacant/s.db-wal")
	s.studio.Shell("rm gone/s.db gone/s.db-wal")
	s.meet(s.desk, s.studio)
	h := s.laptop
	h.wantSets("after/s.db both-changed sqlite", "before/s.db both-changed sqlite", "changed/s.db both-changed sqlite",
		"current/s.db both-changed sqlite", "gone/s.db changed-and-deleted sqlite", "new/s.db both-changed sqlite",
		"other/s.db both-changed sqlite", "vacant/s.db both-changed sqlite")
	h.wantOutput("current other", rows, "ok base desk ok base studio ok base desk ok base studio")
	h.wantRefusal([]string{"repair", "other/s.db", "--merge"}, "ATTACH")
	open, err := os.OpenFile(h.Path("other/s.db"), os.O_RDWR, 0)
	cfstest.Check(t, err)
	h.wantRefusal(h.keep("other", "other/s.db"), "open for writing")
	cfstest.Check(t, open.Close())
	h.in("changed", `sqlite3 s.conflict-*.db "insert into t values('laptop')"`)
	h.wantRefusal(h.keep("current", "changed/s.db"), "changed after the conflict arose")

	h.Run("repair", "current/s.db", "new/s.db", "vacant/s.db", "--keep", "current")
	h.Run("repair", "--all", "--keep", "other")
	s.desk.in("before", fmt.Sprintf(insert, "flight"))
	s.studio.in("after", fmt.Sprintf(insert, "flight"))
	s.meet(s.desk, h, s.studio)
	h = s.desk
	h.wantSets("after/s.db both-changed sqlite", "before/s.db both-changed sqlite")
	h.wantOutput("current gone new other vacant", "ls", "s.db s.db-wal s.db s.db-wal s.db s.db-wal")
	for folder, want := range map[string]string{
		"after": "ok base studio ok base desk flight", "before": "ok base desk flight ok base studio",
		"changed": "ok base studio laptop", "current": "ok base desk", "new": "ok desk", "other": "ok base studio",
	} {
		h.wantOutput(folder, rows, want)
	}
}

func TestRepairOfOtherSets(t *testing.T) {
	t.Parallel()
	s := newTeam(t)
	s.desk.Shell("echo '*.set' >.cfssets")
	s.desk.Sync()
	const all = ".hg changed.set gone.set other.set"
	s.desk.in(all, "mkdir d; echo old >d/f")
	s.meet()
	s.desk.in(all, "echo desk >d/f")
	s.studio.in(".hg changed.set other.set", "echo studio >g")
	s.studio.Shell("rm -r gone.set")
	s.meet(s.desk, s.studio)
	h := s.laptop
	h.wantSets(".hg both-changed mercurial", "changed.set both-changed folder", "gone.set changed-and-deleted folder",
		"other.set both-changed folder")
	wantWords(t, h.Run("diff", "other.set"), "g\n  current: none\n  other:   7 bytes")
	h.in("changed.set.conflict-*", "echo laptop >g")
	h.wantRefusal(h.keep("current", "changed.set"), "changed after the conflict arose")
	wantWords(t, h.Run("repair", "--all", "--keep", "other"), "stays as "+h.Path(".hg.conflict-desk-"))
	s.wantSettled("", map[string]string{
		".cfssets": "*.set", ".hg/d/f": "old", ".hg/g": "studio", ".hg.conflict-…/d/f": "desk",
		"changed.set/d/f": "old", "changed.set/g": "laptop", "other.set/d/f": "old", "other.set/g": "studio",
	})
	h.wantOutput(".", "ls -A | sort", ".cfssets .hg .hg.conflict-… changed.set other.set")
	h.reconnect()
	versions, err := control.Versions(t.Context(), h.control, control.VersionQuery{Path: "other.set", Most: 10})
	if len(versions) != 2 {
		t.Fatalf("the history has %v (%v), want both sides", versions, err)
	}
	cfstest.AwaitContent(t, h.Path(versions[1].Path+"/d/f"), "desk\n")
}
