package replay

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/caravanfs/caravanfs/internal/feature/trace/tracetest"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

// A trap is a folder with every kind of way into its neighbour.
type trap struct{ inside, outside string }

func newTrap(t tracetest.T, parent string) trap {
	top, err := os.MkdirTemp(parent, "")
	tracetest.Check(t, err)
	in, out := filepath.Join(top, "in"), filepath.Join(top, "out")
	tracetest.Check(t, errors.Join(
		os.Mkdir(in, 0o755), os.Mkdir(out, 0o755), os.WriteFile(out+"/f", []byte("precious"), 0o644),
		os.Symlink("../out", in+"/up"), os.Symlink(out+"/f", in+"/absolute"), os.Symlink("../out/new", in+"/dangling"),
		os.Link(out+"/f", in+"/hard"), unix.Mkfifo(in+"/pipe", 0o644)))
	return trap{in, out}
}

// state is all about the neighbour that a replay could change.
func (p trap) state(t tracetest.T) string {
	state := fmt.Sprint(tracetest.Shape(t, p.outside))
	for _, name := range []string{"..", ".", "f"} {
		at := filepath.Join(p.outside, name)
		info, err := os.Lstat(at)
		tracetest.Check(t, err)
		content, _ := os.ReadFile(at)
		xattrs, _ := unix.Listxattr(at, nil)
		state += fmt.Sprintln(name, info.Mode(), info.ModTime(), string(content), xattrs)
	}
	return state
}

func TestWaysOutAreRefused(t *testing.T) {
	for _, ops := range []tracetest.Text{
		`open 1 "up/f" read 0 = ok`, `open 1 "absolute" write,truncate 0 = ok`, `open 1 "dangling" write,create 644 = ok`,
		`unlink "up/f" = ok`, `removeall "up/f" = ok`, `removeall "." = ok`, `mkdir "up/d" 755 = ok`, `list "up" = ok`,
		`rename "up/f" "f" - = ok`, `rename "pipe" "up/f" - = ok`, `link "up/f" "f" = ok`, `chmod "absolute" 0 = ok`,
		`open 1 "hard" write 0 = ok`, `open 1 "hard" read,truncate 0 = ok`, `truncate "hard" 0 = ok`, `touch "hard" - = ok`,
		`open 1 "pipe" read 0 = ok`, `fsync "pipe" = ok`,
		"symlink \"l\" \"..\" = ok\nopen 1 \"l/out/f\" write 0 = ok",
		"link \"hard\" \"again\" = ok\nunlink \"hard\" = ok\nsetxattr \"again\" \"user.a\" 1 = ok",
		"open 1 \"hard\" read 0 = ok\nunlink \"hard\" = ok\nchmod 1 0 = ok",
	} {
		p := newTrap(t, t.TempDir())
		before := p.state(t)
		got := run(t, ops, p.inside, Options{})
		if got.Differing != 1 || !strings.HasPrefix(got.Differences[0].Got, "refused: ") || p.state(t) != before {
			t.Errorf("%s: %+v\n%s", ops, got.Differences, p.state(t))
		}
	}
}

func TestNoTraceChangesAnythingOutside(t *testing.T) {
	parent := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		p := newTrap(t, parent)
		before := p.state(t)
		// No reader lets the last few through, and a replay does not rely on that.
		paths := []string{".", "a", "a/f", "a/b", "a/out/f", "up", "up/f", "absolute", "dangling", "hard", "pipe", "..", "a/../..", "../out/f", p.outside + "/f"}
		run(t, tracetest.List(tracetest.Ops(paths, []string{"..", "../out", "up", "hard", p.outside}).Draw(t, "ops")), p.inside, Options{})
		if after := p.state(t); after != before {
			t.Fatalf("before:\n%safter:\n%s", before, after)
		}
	})
}

func TestMountInsideTheFolderIsLeftAlone(t *testing.T) {
	need.Root(t)
	p := newTrap(t, t.TempDir())
	bound := filepath.Join(p.inside, "d", "bound")
	tracetest.Check(t, errors.Join(os.MkdirAll(bound, 0o755), unix.Mount(p.outside, bound, "", unix.MS_BIND, "")))
	defer func() { tracetest.Check(t, unix.Unmount(bound, unix.MNT_DETACH)) }()
	before := p.state(t)
	if got := run(t, tracetest.Text("unlink \"d/bound/f\" = ok\nremoveall \"d\" = ok"), p.inside, Options{}); got.Differing != 2 || p.state(t) != before {
		t.Errorf("%+v", got.Differences)
	}
}

func TestSetIDBitsAreNotReplayed(t *testing.T) {
	dir := t.TempDir()
	run(t, tracetest.Text("open 1 \"a\" write,create 6700 = ok\nopen 2 \"b\" write,create 600 = ok\nchmod 2 6700 = ok"), dir, Options{})
	if slices.ContainsFunc([]string{"a", "b"}, func(name string) bool {
		info, err := os.Stat(filepath.Join(dir, name))
		return err != nil || info.Mode() != 0o700
	}) {
		t.Error("a file's mode is not 0700")
	}
}
