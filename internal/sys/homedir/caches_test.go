//go:build linux

package homedir

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gofrs/flock"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// home returns the folders of the old and the new caches. With apart they are on two file systems.
func home(t *testing.T, apart bool) (old, caches string) {
	cacheHome, stateHome := t.TempDir(), t.TempDir()
	if apart {
		var err error
		cacheHome, err = os.MkdirTemp("/dev/shm", "")
		must(t, err)
		t.Cleanup(func() { must(t, os.RemoveAll(cacheHome)) })
	}
	t.Setenv("XDG_CACHE_HOME", cacheHome)
	t.Setenv("XDG_STATE_HOME", stateHome)
	return filepath.Join(cacheHome, "caravanfs"), filepath.Join(stateHome, "caravanfs", "caches")
}

func makeCache(t *testing.T, dir, work string) {
	must(t, os.MkdirAll(filepath.Join(dir, "log"), 0o700))
	must(t, os.WriteFile(filepath.Join(dir, "lock"), nil, 0o600))
	must(t, os.WriteFile(filepath.Join(dir, "log", "1.seg"), []byte(work), 0o600))
}

func wantCache(t *testing.T, want, work, warning string) {
	t.Helper()
	said := ""
	got, err := Cache("main", func(text string) { said = text })
	must(t, err)
	held, err := os.ReadFile(filepath.Join(got, "log", "1.seg"))
	if got != want || string(held) != work || !strings.Contains(said, warning) || warning == "" && said != "" {
		t.Errorf("got %s with %q (%v), and the warning %q", got, held, err, said)
	}
}

func TestCacheMovesOnOneDiskOrToAnother(t *testing.T) {
	for _, apart := range []bool{false, true} {
		old, caches := home(t, apart)
		makeCache(t, old+"/main", "work")
		makeCache(t, old+"/other", "more")
		wantCache(t, caches+"/main", "work", "")
		left, _ := filepath.Glob(old + "/*")
		if info, err := os.Stat(caches + "/main"); err != nil || info.Mode().Perm() != 0o700 || apart != (len(left) == 1) {
			t.Errorf("%v is left, and the new cache is %v: %v", left, info, err)
		}
	}
}

func TestMoveThatWasCutOffIsFinishedOrBegunAgain(t *testing.T) {
	for _, folders := range []map[string]string{
		{"old/main": "work", "new/main.arriving": "half"},
		{"old/main.departed": "work", "new/main.arriving": "work"},
		{"old/main.departed": "half", "new/main": "work"},
	} {
		old, caches := home(t, true)
		for at, work := range folders {
			makeCache(t, strings.NewReplacer("old", old, "new", caches).Replace(at), work)
		}
		wantCache(t, caches+"/main", "work", "")
		if left, _ := os.ReadDir(old); len(left) > 0 {
			t.Errorf("after %v, %v is left", folders, left)
		}
	}
}

func TestCacheThatIsMountedOrSecondStaysWhereItIs(t *testing.T) {
	old, caches := home(t, false)
	makeCache(t, old+"/main", "work")
	lock := flock.New(old + "/main/lock")
	must(t, lock.Lock())
	wantCache(t, old+"/main", "work", "")
	must(t, lock.Close())
	makeCache(t, caches+"/main", "newer")
	wantCache(t, caches+"/main", "newer", old+"/main")
	if len(Disposable()) != 1 {
		t.Error("the other cache is gone")
	}
}
