package gitindex_test

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/need"
	"github.com/caravanfs/caravanfs/venus/internal/gitindex"
)

func TestOnlyARefreshStagesTheSame(t *testing.T) {
	need.Tools(t, "git")
	for _, format := range []struct {
		hash    string
		version int
	}{{"sha1", 2}, {"sha1", 4}, {"sha256", 2}, {"sha256", 4}} {
		dir := t.TempDir()
		indexAfter := func(script string) []byte {
			cmd := exec.CommandContext(t.Context(), "sh", "-ec", script)
			cmd.Dir, cmd.Env = dir, []string{"PATH=" + os.Getenv("PATH"), "GIT_CONFIG_NOSYSTEM=1"}
			out, errRun := cmd.CombinedOutput()
			index, errRead := os.ReadFile(filepath.Join(dir, ".git", "index"))
			if errRun != nil || errRead != nil {
				t.Fatalf("%s: %v, %v\n%s", script, errRun, errRead, out)
			}
			return index
		}
		last := indexAfter(fmt.Sprintf(`git init -q --template= --object-format=%s; git config index.version %d
			mkdir folder; echo 1 >folder/one; echo 2 >folder/other; echo 3 >third; git add .`, format.hash, format.version))
		for _, step := range []struct {
			script string
			same   bool
		}{
			{"touch -d 2001-01-01 third; git status", true},
			{"git write-tree", true},
			{"echo 4 >third; git add third", false},
			{"chmod +x third; git add third", false},
			{"git mv third fourth", false},
			{"touch new; git add --intent-to-add new", false},
			{"touch -d 2002-01-01 folder/one; git status", true},
			{"git update-index --skip-worktree fourth", false},
			{"git rm -qf --cached folder/one", false},
		} {
			index := indexAfter(step.script)
			if bytes.Equal(last, index) || gitindex.StagesSame(last, index) != step.same {
				t.Errorf("%v: after %q, want a new index, and %v for its staging the same", format, step.script, step.same)
			}
			last = index
		}
	}
}

func FuzzStagesSame(f *testing.F) {
	head, entry := []byte("DIRC\x00\x00\x00\x02\x00\x00\x00\x01"), append(make([]byte, 62), 'f', 0)
	f.Add(bytes.Join([][]byte{head, entry, []byte("TREE\x00\x00\x00\x01x"), make([]byte, 20)}, nil), head)
	f.Fuzz(func(t *testing.T, a, b []byte) {
		if gitindex.StagesSame(a, b) != gitindex.StagesSame(b, a) {
			t.Error("the answer depends on the order")
		}
	})
}
