package traces

import (
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/feature/trace/tracetest"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func TestRecordingReplaysToTheSameTree(t *testing.T) {
	cfstest.Need(t, "setfattr")
	w := newWorld(t)
	file := w.Home + "/trace"
	text := w.record(file, `ls -lR >/dev/null; cat link >>log; echo top-secret >"$(printf 'odd \377\n"')"; cp -p src/large copy
		mv src/deep deep; cat deep/leaf >/dev/null; ln copy hard; ln -s copy soft; truncate -s 10 hard; mkfifo pipe; chmod 600 log
		setfattr -n user.a -v top-secret log; getfattr -d log >/dev/null; fallocate -l 5000 room; sync room; rm -r docs; ! ls none 2>/dev/null
		exec 3<>gone; rm gone; echo more >&3`)
	if expectAll(t, text, `lstat "none" = ENOENT`, `getxattr "log" "user.a" = 10`); strings.Contains(text, "top-secret") {
		t.Errorf("the trace holds content:\n%s", text)
	}
	want := strings.Join(tracetest.Shape(t, w.Dir), "\n")
	prepared, inMount := w.prepare(file), w.Path("again")
	_, err := w.Cfs("trace", "prepare", file, inMount)
	cfstest.Check(t, err)
	sums := map[string]string{}
	for _, dir := range []string{w.twin, prepared, inMount} {
		sums[dir] = w.replay(file, dir).Checksum
		tracetest.Expect(t, tracetest.Shape(t, dir), want)
	}
	if sums[prepared] != sums[inMount] || sums[prepared] == sums[w.twin] {
		t.Errorf("the checksums are %v", sums)
	}
}

func TestWhatTheKernelHadCachedIsStillSeen(t *testing.T) {
	w := newWorld(t)
	const work = `[ -f src/unread ]; cat link link >/dev/null; echo docs/*`
	w.Shell(work + "; cat src/deep/leaf")
	// This one is cached by the daemon and not the kernel, so that its open would fill the page cache.
	w.Restart()
	w.Shell(work)
	file := w.Home + "/trace"
	text := w.record(file, work+"; cat src/deep/leaf")
	expectAll(t, text, `lstat "src/unread" = file 14`, `readlink "link" = "src/small"`, `list "docs" = 1`, `entry "docs/private" = file 141`)
	if got := w.replay(file, w.twin); got.BytesRead != 2*1092+18 {
		t.Errorf("the replay read %d bytes of:\n%s", got.BytesRead, text)
	}
}

func TestFilesOpenedEarlierAndSharedMappingsAreRecorded(t *testing.T) {
	w := newWorld(t)
	log, err := os.OpenFile(w.Path("log"), os.O_WRONLY|os.O_APPEND, 0)
	cfstest.Check(t, err)
	file := w.Home + "/trace"
	recorder := w.startRecording(file)
	_, err = log.WriteString("later\n")
	cfstest.Check(t, errors.Join(err, log.Close()))

	mapped, err := os.OpenFile(w.Path("src/small"), os.O_RDWR, 0)
	cfstest.Check(t, err)
	page, err := unix.Mmap(int(mapped.Fd()), 0, 100, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	cfstest.Check(t, err)
	// The kernel does the store: a fault in this process could hold up its garbage collector.
	zero, err := os.Open("/dev/zero")
	cfstest.Check(t, err)
	_, err = zero.Read(page[:1])
	cfstest.Check(t, errors.Join(err, zero.Close(), unix.Msync(page, unix.MS_SYNC), unix.Munmap(page), mapped.Close(), recorder.Stop()))

	if got := w.replay(file, w.prepare(file)); got.BytesWritten != 6+1092 || read(w.Path("src/small"))[0] != 0 {
		t.Errorf("the replay wrote %d bytes of:\n%s", got.BytesWritten, read(file))
	}
}

func TestTraceInTheMountLeavesItsOwnWritesOut(t *testing.T) {
	w := newWorld(t)
	// The script ends only after the recorder has written twice more.
	text := w.record(w.Path("trace"), `for name in one two; do mkdir $name; until grep -q $name trace; do sleep 0.01; done; done`)
	if expectAll(t, text, `mkdir "two"`); strings.Contains(text, " write ") {
		t.Errorf("the trace has writes:\n%s", text)
	}
	w.replay(w.Path("trace"), w.prepare(w.Path("trace")))
}

func TestMountOutlivesItsRecorders(t *testing.T) {
	w := newWorld(t)
	frozen := w.startRecording(w.Home + "/frozen")
	cfstest.Check(t, frozen.Signal(syscall.SIGSTOP))
	// This is more than the socket between them holds.
	for range 2000 {
		if _, err := unix.Getxattr(w.Dir, "user."+strings.Repeat("n", 250), nil); !errors.Is(err, unix.ENODATA) && !errors.Is(err, unix.EINTR) {
			t.Fatal(err)
		}
	}
	_, err := w.Mount.Mount.Run("trace", "record", w.Home+"/second")
	expectAll(t, cfstest.Failure(t, err).Stderr, "being recorded already")
	frozen.Kill()
	cfstest.Eventually(t, "a new recording", func() bool {
		_, err := w.Mount.Mount.Run("trace", "record", w.Home+"/second", "--duration", "1ms")
		return err == nil
	})

	last := w.startRecording(w.Home + "/last")
	w.Shell("mkdir made")
	w.Stop()
	cfstest.Check(t, last.Wait())
	expectAll(t, read(w.Home+"/last"), `mkdir "made"`)
}
