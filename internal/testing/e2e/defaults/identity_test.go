package defaults

import (
	"errors"
	"io"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

func TestInodeNumbersFitADoubleAndLast(t *testing.T) {
	s := newSite(t)
	s.a.Shell("mkdir d; touch d/1 d/2")
	s.b.Shell("touch 3")
	s.settle()
	s.a.Run("snapshot", "create", "then")
	const list = `find . .snapshots/then -printf '%i\n'`
	numbers, seen := s.a.Shell(list), map[uint64]bool{}
	for text := range strings.FieldsSeq(numbers) {
		number, err := strconv.ParseUint(text, 10, 53)
		if err != nil || seen[number] {
			t.Errorf("%s is too large, or not unique", text)
		}
		seen[number] = true
	}
	s.a.Restart()
	if again := s.a.Shell(list); again != numbers || len(seen) != 10 {
		t.Errorf("got\n%s\nand before the remount\n%s", again, numbers)
	}
}

func TestFileHandleOpensItsOwnFileOrIsStale(t *testing.T) {
	need.Root(t)
	s := newSite(t)
	s.a.Shell("for i in 1 2 3; do echo $i >$i; done")
	handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, s.a.Path("1"), 0)
	cfstest.Check(t, err)
	read := func() (string, error) {
		top, err := os.Open(s.a.Dir)
		cfstest.Check(t, err)
		defer func() { _ = top.Close() }()
		fd, err := unix.OpenByHandleAt(int(top.Fd()), handle, unix.O_RDONLY|unix.O_CLOEXEC)
		if err != nil {
			return "", err
		}
		f := os.NewFile(uintptr(fd), "")
		text, err := io.ReadAll(f)
		return string(text), errors.Join(err, f.Close())
	}
	if text, err := read(); text != "1\n" {
		t.Fatalf("got %q: %v", text, err)
	}
	s.a.Restart()
	s.a.Shell("cat 3 2 1")
	if text, err := read(); !errors.Is(err, unix.ESTALE) {
		t.Errorf("after a remount it gives %q: %v", text, err)
	}
}

func TestChangeTimeMovesWhenAChangeArrivesAndOnlyThen(t *testing.T) {
	s := newSite(t)
	ctime := func(name string) time.Time {
		t.Helper()
		var st unix.Stat_t
		cfstest.Check(t, unix.Lstat(s.a.Path(name), &st))
		return time.Unix(st.Ctim.Unix())
	}
	s.a.Shell("for f in edited private moved both untouched; do echo old >$f; done")
	s.settle()
	s.b.Shell("cat *")
	s.b.Run("disconnect")
	s.b.Shell("echo new | tee edited added both; chmod 600 private; mv moved renamed")
	s.a.Run("disconnect")
	s.a.Shell("echo own >own; chmod 640 both")
	calm := map[string]time.Time{"untouched": ctime("untouched"), "own": ctime("own")}
	backup := time.Now()
	for _, m := range []*cfstest.Mount{s.b, s.a} {
		m.Run("reconnect")
		m.Sync()
	}
	for _, name := range []string{"edited", "added", "both", "private", "renamed"} {
		if calm[name] = ctime(name); calm[name].Before(backup) {
			t.Errorf("%s changed at %v, and had not arrived at %v", name, calm[name], backup)
		}
	}
	s.b.Shell("echo more >unrelated")
	s.settle()
	s.a.Restart()
	for name, was := range calm {
		if now := ctime(name); !now.Equal(was) {
			t.Errorf("the change time of %s went from %v to %v", name, was, now)
		}
	}
}
