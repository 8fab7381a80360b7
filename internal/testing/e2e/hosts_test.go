package e2e

import (
	"os"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func TestBothEditsSurviveWhenOneHostUploadsLate(t *testing.T) {
	o := newOffice(t, files{"notes.txt": "first"})
	late, link := o.mountFar(testbed.Shape{})
	early := o.mount()
	wantContent(t, late.Path("notes.txt"), "first")
	link.Cut()
	write(t, late.Path("notes.txt"), "late")
	write(t, early.Path("notes.txt"), "early")
	early.Sync()
	link.Restore()
	settle(t, late, early)
	for _, m := range []*cfstest.Mount{early, late} {
		files{"notes.txt": "early", onlyConflict(t, m).Copy: "late"}.wantIn(t, m.Dir)
	}
}

func TestRewriteWithTheSameSizeAndTimeIsSeen(t *testing.T) {
	o := newOffice(t, files{"f": "aaaa"})
	a, b := o.mount(), o.mount()
	wantContent(t, b.Path("f"), "aaaa")
	before := stat(t, b.Path("f"))
	a.Shell("touch -r f ~/time; printf bbbb > f; touch -r ~/time f")
	settle(t, a, b)
	wantEqual(t, "the time", stat(t, b.Path("f")).Mtim, before.Mtim)
	wantContent(t, b.Path("f"), "bbbb")
}

func TestNewNameAppearsWhereAHostHasListedOrMissedIt(t *testing.T) {
	o := newOffice(t, files{"listed/old": "", "probed/old": ""})
	a, b := o.mount(), o.mount()
	wantNames(t, b.Path("listed"), "old")
	wantUnreadable(t, b.Path("probed/new"), syscall.ENOENT)
	files{"listed/new": "one", "probed/new": "two"}.writeTo(t, a.Dir)
	cfstest.AwaitContent(t, b.Path("probed/new"), "two")
	cfstest.Eventually(t, "the longer listing", func() bool { return len(names(t, b.Path("listed"))) == 2 })
}

func TestRenamesRemovalsAndModesReachAHostThatHasCachedThem(t *testing.T) {
	o := newOffice(t, files{"d/moved": "1", "d/removed": "2", "d/mode": "3", "e/inner/f": "4"})
	a, b := o.mount(), o.mount()
	cfstest.SameTrees(t, o.source, b.Dir)
	a.Shell("mv d/moved e/arrived; rm d/removed; chmod 600 d/mode; mv e/inner d/; ln -s mode d/removed")
	settle(t, a, b)
	cfstest.SameTrees(t, a.Dir, b.Dir)
	wantUnreadable(t, b.Path("d/moved"), syscall.ENOENT)
	wantUnreadable(t, b.Path("e/inner/f"), syscall.ENOENT)
}

func TestSilentLinkHoldsUpNoCachedReadAndFailsOthersInBoundedTime(t *testing.T) {
	cached := files{"cached": noise("cached", mib)}
	o := newImpatientOffice(t, cached)
	m, link := o.mountFar(testbed.Shape{})
	other := o.mount()
	cached.wantIn(t, m.Dir)
	// So that the daemon must answer, and not the kernel's cache.
	m.Restart()
	write(t, other.Path("absent"), noise("absent", mib))
	settle(t, other, m)
	link.Cut()
	start, failed := time.Now(), make(chan error, 1)
	go func() {
		_, err := os.ReadFile(m.Path("absent"))
		failed <- err
	}()
	cached.wantIn(t, m.Dir)
	if len(failed) > 0 {
		t.Fatal("the cached read did not end before the one that waits for the link")
	}
	wantErrno(t, <-failed, syscall.EHOSTDOWN)
	if waited := time.Since(start); waited > time.Minute {
		t.Fatalf("the read failed only after %v", waited)
	}
}

func TestCommitWhoseReplyIsLostIsAppliedOnce(t *testing.T) {
	o := newOffice(t, files{"log": "1", "x": "x", "y": "y"})
	a, link := o.mountFar(testbed.Shape{})
	b := o.mount()
	cfstest.SameTrees(t, o.source, a.Dir)
	link.LoseReplies()
	// With no content to send first, the commit needs no answer before it goes.
	// An exchange that was applied twice would undo itself.
	check(t, unix.Renameat2(unix.AT_FDCWD, a.Path("x"), unix.AT_FDCWD, a.Path("y"), unix.RENAME_EXCHANGE))
	cfstest.AwaitContent(t, b.Path("x"), "y", "x")
	wantEqual(t, "the count of pending changes", a.Status().Pending, 1)
	write(t, a.Path("log"), "2")
	link.Reset()
	link.Restore()
	settle(t, a, b)
	for _, m := range []*cfstest.Mount{a, b} {
		files{"log": "2", "x": "y", "y": "x"}.wantIn(t, m.Dir)
		wantNames(t, m.Dir, "log", "x", "y")
	}
	wantNoConflicts(t, a, b)
}

func TestTimesYearsOffDecideNothing(t *testing.T) {
	o := newOffice(t, nil)
	a, b := o.mount(), o.mount()
	for i, step := range []struct {
		writer, reader *cfstest.Mount
		year           int
	}{{a, b, 2099}, {b, a, 1971}, {a, b, 1960}, {b, a, 2250}} {
		data, when := noise(string(rune('a'+i)), 10), time.Date(step.year, 1, 1, 0, 0, 0, 5, time.UTC)
		write(t, step.writer.Path("f"), data)
		check(t, os.Chtimes(step.writer.Path("f"), when, when))
		settle(t, step.writer, step.reader)
		wantContent(t, step.reader.Path("f"), data)
		wantEqual(t, "the time shown", stat(t, step.reader.Path("f")).Mtim, syscall.NsecToTimespec(when.UnixNano()))
	}
	wantNoConflicts(t, a, b)
}

func TestRedirectionNeverShowsOtherHostsAnEmptyFile(t *testing.T) {
	o := newOffice(t, files{"old": "before"})
	a, b := o.mount(), o.mount()
	check(t, syscall.Mkfifo(a.Home+"/go", 0o600))
	// The shell closes a copy of each descriptor before anything is written.
	command := a.Command("sh", "-ec", "{ mkdir started; read line < ~/go; echo after; echo fresh >&2; } > old 2> new")
	command.Dir = a.Dir
	process, err := a.Spawn(command)
	check(t, err)
	// Changes arrive in order, so the folder shows that the opens have had their chance.
	cfstest.Eventually(t, "the later folder", func() bool { _, err := os.Stat(b.Path("started")); return err == nil })
	wantContent(t, b.Path("old"), "before")
	wantUnreadable(t, b.Path("new"), syscall.ENOENT)
	write(t, a.Home+"/go", "\n")
	check(t, process.Wait())
	cfstest.AwaitContent(t, b.Path("old"), "after\n", "before")
	cfstest.AwaitContent(t, b.Path("new"), "fresh\n")
}

func TestDescriptorKeepsTheVersionThatItOpened(t *testing.T) {
	first, second := noise("first", mib), noise("second", 300*kib)
	o := newOffice(t, files{"edited": first, "removed": first})
	a, b := o.mount(), o.mount()
	edited, removed := open(t, b.Path("edited"), os.O_RDONLY), open(t, b.Path("removed"), os.O_RDONLY)
	write(t, a.Path("edited"), second)
	check(t, os.Remove(a.Path("removed")))
	settle(t, a, b)
	wantContent(t, b.Path("edited"), second)
	wantBytes(t, "the descriptor of the edited file", readAll(t, edited), first)
	wantBytes(t, "the descriptor of the removed file", readAll(t, removed), first)
}

func TestWriteToAVersionThatWasReplacedWhileOpenIsKeptBesideIt(t *testing.T) {
	o := newOffice(t, files{"f": "first"})
	a, b := o.mount(), o.mount()
	f := open(t, b.Path("f"), os.O_RDWR)
	write(t, a.Path("f"), "second")
	settle(t, a, b)
	writeAt(t, f, 5, " and more")
	check(t, f.Close())
	settle(t, b, a)
	files{"f": "second", onlyConflict(t, a).Copy: "first and more"}.wantIn(t, a.Dir)
}

func TestFsyncPublishesAFileThatStaysOpen(t *testing.T) {
	o := newOffice(t, nil)
	a, b := o.mount(), o.mount()
	f := open(t, a.Path("f"), os.O_WRONLY|os.O_CREATE)
	writeAt(t, f, 0, "so far")
	check(t, f.Sync())
	cfstest.AwaitContent(t, b.Path("f"), "so far")
}

func onlyConflict(t *testing.T, m *cfstest.Mount) api.Conflict {
	t.Helper()
	conflicts := reported[[]api.Conflict](t, m, "conflicts")
	if len(conflicts) != 1 {
		t.Fatalf("%s lists %+v, want one conflict", m.Name, conflicts)
	}
	return conflicts[0]
}
