package strace

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
	"github.com/caravanfs/caravanfs/internal/feature/trace/tracetest"
)

// An output is strace's, with the folder to keep.
type output struct{ text, root string }

func (o output) Each(_ context.Context, visit trace.Visit) error {
	survey, err := NewSurvey(strings.NewReader(o.text))
	if err == nil {
		_, err = survey.ReadAll(strings.NewReader(o.text), o.root, visit)
	}
	return err
}

// These are the turns that a real run takes only now and then.
var cases = map[string]struct {
	output
	want string
}{
	"children that run before their parents return": {output{text: `
		1 openat(AT_FDCWD, "a", O_RDONLY) = 3
		1 fork() = 2
		2 chdir("sub") = 0
		2 close(3) = 0
		2 vfork( <unfinished ...>
		1 vfork( <unfinished ...>
		4 read(3, "x", 5) = 1
		3 unlink("b") = 0
		4 unlink("b") = 0
		1 <... vfork resumed>) = 4
		2 <... vfork resumed>) = 3
		1 read(3, "y", 5) = 1
		1 +++ exited with 0 +++
		4 +++ killed by SIGKILL +++`}, `
		open 1 "a" read 0 = ok
		stat "sub" = folder
		read 1 0 5 = 1
		unlink "sub/b" = ok
		unlink "b" = ok
		read 1 1 5 = 1
		close 1 = ok`},
	"a thread that reuses a descriptor before its close returns": {output{text: `
		open("a", O_RDONLY) = 3
		clone3({flags=CLONE_VM|CLONE_FS|CLONE_FILES|CLONE_THREAD, stack=0x7f}/usr/bin/strace: Process 8 attached
		 => {parent_tid=[8]}, 88) = 8
		[pid     7] close(3 <unfinished ...>
		[pid     8] open("b", O_RDONLY) = 3
		[pid     7] <... close resumed>) = 0
		[pid     7] pread64(3,  <unfinished ...>
		[pid     8] +++ exited with 0 +++
		<... pread64 resumed>"), = 1 <", 9, 100) = 8`}, `
		open 1 "a" read 0 = ok
		close 1 = ok
		open 2 "b" read 0 = ok
		read 2 100 9 = 8`},
	"a child that ends before its parent has shown its number": {output{text: `
		open("a", O_RDONLY) = 3
		fork() = 8
		[pid     8] exit_group(0 <unfinished ...>
		[pid     8] <... exit_group resumed>) = ?
		[pid     7] read(3, "", 1) = 0`}, `
		open 1 "a" read 0 = ok
		read 1 0 1 = 0`},
	"exec, which closes some descriptors": {output{text: `
		open("a", O_WRONLY|O_CLOEXEC) = 3
		open("b", O_WRONLY|O_CLOEXEC) = 4
		open("c", O_WRONLY) = 5
		dup2(4, 1) = 1
		fcntl(5, F_SETFD, FD_CLOEXEC) = 0
		execve("/bin/cat", ["cat"], 0x7f /* 1 var */) = 0
		write(1, "abc"..., 70) = 70
		write(3, "x", 1) = -1 EBADF (Bad file descriptor)
		close_range(0, 4294967295, 0) = 0`}, `
		open 1 "a" write 0 = ok
		open 2 "b" write 0 = ok
		open 3 "c" write 0 = ok
		close 1 = ok
		close 3 = ok
		write 2 0 70 = 70
		close 2 = ok`},
	"a folder that is renamed while open": {output{text: `
		open("d", O_RDONLY|O_DIRECTORY) = 3
		rename("d", "e") = 0
		unlinkat(3, "\3031\t\0012", AT_REMOVEDIR) = -1 ENOENT (No such file or directory)`}, `
		open 1 "d" read,folder 0 = ok
		rename "d" "e" - = ok
		rmdir "e/\xc31\t\x012" = ENOENT`},
	"paths that leave the folder and come back": {output{text: `
		getcwd("/home/ana/w", 4096) = 12
		unlink("../x") = 0
		unlink("/home/ana/w2/x") = 0
		open("/home", O_RDONLY) = 3
		unlinkat(3, "ana/w/a", 0) = 0
		unlinkat(9</home/ana/w/b) = 1, (>, "../../w/c", 0) = 0
		rename("d", "/tmp/d") = 0`}, `
		unlink "a" = ok
		unlink "c" = ok
		removeall "d" = ok`},
	"a whole machine": {output{root: "/", text: `
		open("/dev/null", O_WRONLY) = 3
		stat("/etc/passwd", {st_mode=S_IFREG|0644, st_size=99, ...}) = 0
		read(0,  <detached ...>
		% time     seconds  usecs/call     calls    errors syscall
		------ ----------- ----------- --------- --------- ----------------`}, `
		stat "etc/passwd" = file 99`},
}

func TestProcessesAndDescriptorsAreFollowed(t *testing.T) {
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			var got []string
			tracetest.Check(t, c.Each(t.Context(), tracetest.Collect(&got)))
			tracetest.Expect(t, got, c.want)
		})
	}
}

func TestEveryKindOfStampGivesTimesFromTheStart(t *testing.T) {
	for _, stamps := range [][]string{
		{"23:59:59", "00:00:01"}, {"7 10:00:00.500000", "7 10:00:02.500000"}, {"[pid 7] 1797847595.25", "1797847597.25"}, {"0.000000", "2.000000"},
	} {
		var got []time.Duration
		text := strings.Join(stamps, " unlink(\"a\") = 0\n") + ` unlink("b") = 0 <0.000031>`
		tracetest.Check(t, output{text: text}.Each(t.Context(), func(op *trace.Op) error {
			got = append(got, op.At)
			return nil
		}))
		if !slices.Equal(got, []time.Duration{0, 2 * time.Second}) {
			t.Errorf("%q gave %v", stamps, got)
		}
	}
}

func TestBadLineIsNamedByNumber(t *testing.T) {
	for line, want := range map[string]string{
		`make: Nothing to be done`:        "use strace -f -o FILE",
		`unlink("a`:                       "has no result",
		`unlink("a") = `:                  "has no result",
		`openat(AT_FDCWD, "a", 0x42) = 3`: "flags by name",
		`unlink(0x7ffc) = 0`:              "a whole path",
		`close(three) = 0`:                "a number",
	} {
		err := output{text: "getpid() = 1\n" + line}.Each(t.Context(), func(*trace.Op) error { return nil })
		if err == nil || !strings.HasPrefix(err.Error(), "line 2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want line 2 and %q", line, err, want)
		}
	}
}

func FuzzStrace(f *testing.F) {
	for _, c := range cases {
		f.Add(c.text)
	}
	for name := range handlers {
		f.Add("open(\"a\", O_RDWR) = 3\n" + name + `(3, "b", 3, "c", 3, 0) = 3` + "\n" + name + `("a", "user.b", 3, 3) = 3`)
	}
	f.Fuzz(func(t *testing.T, text string) {
		Starts(text)
		_ = output{text: text}.Each(t.Context(), tracetest.Sound(t))
	})
}
