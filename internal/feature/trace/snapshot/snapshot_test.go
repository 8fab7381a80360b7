package snapshot

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
	"github.com/caravanfs/caravanfs/internal/feature/trace/replay"
	"github.com/caravanfs/caravanfs/internal/feature/trace/tracetest"
)

func prepare(ops Trace, dir string) (Built, error) {
	s, err := Infer(context.Background(), ops)
	if err != nil {
		return Built{}, err
	}
	return s.Build(context.Background(), dir, 1, func(Built) {})
}

func play(t tracetest.T, ops Trace, dir string) replay.Report {
	got, err := replay.Run(context.Background(), ops, dir, replay.Options{})
	tracetest.Check(t, err)
	return got
}

const telling tracetest.Text = `
	rename "old" "new" - = ok
	open 1 "new/read" read 0 = ok
	read 1 100 50 = 20
	open 2 "log" write,create,append 644 = ok
	write 2 0 5 = 5
	stat "log" = file 12
	open 3 "fresh" write,create 644 = ok
	write 3 0 9 = 9
	stat "fresh" = file 9
	open 4 "emptied" write,truncate 0 = file 0
	stat "way/f" = file 3
	readlink "way" = "real"
	mkdir "there" 755 = EEXIST
	rmdir "full" = ENOTEMPTY
	stat "gone/deep/x" = ENOENT
	list "listed" = 1
	entry "listed/p" = special`

func TestTreeIsWhatTheResultsImply(t *testing.T) {
	dir := t.TempDir()
	_, err := prepare(telling, dir)
	tracetest.Check(t, err)
	tracetest.Expect(t, tracetest.Shape(t, dir), `
		"emptied" file 0
		"full" folder
		"full/unnamed-in-trace" file 0
		"listed" folder
		"listed/p" special
		"log" file 7
		"old" folder
		"old/read" file 120
		"real" folder
		"real/f" file 3
		"there" folder
		"way" "real"`)
	if got := play(t, telling, dir); got.Differing > 0 {
		t.Errorf("%+v", got.Differences)
	}
}

func TestWorkingSetHasOpenedFilesByOldAndNewNames(t *testing.T) {
	s, err := Infer(t.Context(), telling)
	tracetest.Check(t, err)
	if want := []string{"emptied", "fresh", "log", "new/read", "old/read"}; !slices.Equal(s.Files, want) {
		t.Errorf("the files are %q", s.Files)
	}
	if want := []string{".", "gone", "gone/deep", "listed", "new", "way"}; !slices.Equal(s.Folders, want) {
		t.Errorf("the folders are %q", s.Folders)
	}
}

// observe does ops in a folder, and returns them with what came of each.
func observe(t *rapid.T, ops tracetest.List, dir string) (text tracetest.Text) {
	for i := range ops {
		ops[i].Result = trace.Result{Target: "no result is this"}
	}
	for _, d := range play(t, ops, dir).Differences {
		if !strings.HasPrefix(d.Got, "refused") {
			text += tracetest.Text(d.Operation + " = " + d.Got + "\n")
		}
	}
	return text
}

func TestPreparedTreeGivesTheResultsOfTheRealOne(t *testing.T) {
	parent := t.TempDir()
	paths := []string{"a", "b", "d", "d/a", "d/e", "d/e/a", "n", "n/a"}
	rapid.Check(t, func(t *rapid.T) {
		top, err := os.MkdirTemp(parent, "")
		tracetest.Check(t, errors.Join(err, os.MkdirAll(top+"/real/d/e", 0o755)))
		var ops tracetest.List
		for _, at := range []string{"a", "b", "d/a", "d/e/a"} {
			if size := rapid.IntRange(-1, 4000).Draw(t, "size"); size >= 0 {
				tracetest.Check(t, os.WriteFile(filepath.Join(top, "real", at), make([]byte, size), 0o644))
			}
		}
		for _, op := range tracetest.Ops(paths, []string{"a", "d", "e/a"}).Draw(t, "ops") {
			// A count of names does not tell them, and a listing's entries are for the recorder to add.
			if op.Kind == trace.List || op.Kind == trace.Fsync {
				continue
			}
			// The kernel looks each name up first, and a recording has that.
			for _, at := range []string{op.Path, op.To} {
				for i := range len(at) {
					if i+1 == len(at) || at[i+1] == '/' {
						ops = append(ops, trace.Op{Kind: trace.Lstat, Path: at[:i+1]}, trace.Op{Kind: trace.Stat, Path: at[:i+1]})
					}
				}
			}
			ops = append(ops, op)
		}
		text := observe(t, ops, top+"/real")
		_, err = prepare(text, top+"/prepared")
		tracetest.Check(t, err)
		if got := play(t, text, top+"/prepared"); got.Differing > 0 {
			t.Fatalf("%s%+v", text, got.Differences)
		}
	})
}

func TestNothingIsOverwritten(t *testing.T) {
	dir := t.TempDir()
	tracetest.Check(t, errors.Join(os.WriteFile(dir+"/log", []byte("mine"), 0o644), os.Symlink("elsewhere", dir+"/emptied")))
	built, err := prepare(telling, dir)
	content, _ := os.ReadFile(dir + "/log")
	if _, through := os.Stat(dir + "/elsewhere"); err != nil || through == nil || string(content) != "mine" || !slices.Equal(built.Examples, []string{"emptied", "log"}) {
		t.Errorf("%v, %+v, and the file holds %q", err, built, content)
	}
	if again, err := prepare(telling, dir); err != nil || again.Files+again.Folders+again.Links > 0 {
		t.Errorf("a second time gave %v, %+v", err, again)
	}
}

func TestObstacleIsNamedBeforeAnythingIsMade(t *testing.T) {
	outside, huge := t.TempDir(), tracetest.List{{Kind: trace.Stat, Path: "z", Result: trace.Result{Type: trace.File, Size: 1 << 60}}}
	for _, c := range []struct {
		ops    Trace
		target string
		want   string
	}{{telling, "nowhere", "real: the trace needs a folder here"}, {telling, outside, "real: the trace needs a folder here"}, {huge, ".", "larger disk"}} {
		dir := t.TempDir()
		tracetest.Check(t, os.Symlink(c.target, dir+"/real"))
		if _, err := prepare(c.ops, dir); err == nil || !strings.Contains(err.Error(), c.want) || len(tracetest.Shape(t, dir)) != 1 || len(tracetest.Shape(t, outside)) != 0 {
			t.Errorf("got %v and %q, want %q", err, tracetest.Shape(t, dir), c.want)
		}
	}
}

// FuzzInfer also has traces whose results contradict each other.
func FuzzInfer(f *testing.F) {
	f.Add(string(telling))
	f.Add("rename \"a\" \"a/b\" - = ok\nlink \"c\" \"c/d\" = ok\nsymlink \"l\" \"l\" = ok\nstat \"l/x\" = ok\nrename \"d/e\" \"d\" exchange = ok")
	f.Fuzz(func(t *testing.T, text string) {
		s, err := Infer(t.Context(), tracetest.Text(text))
		for i := 0; err == nil && i < len(s.Items); i++ {
			if item := s.Items[i]; !filepath.IsLocal(item.Path) || item.Size < 0 {
				t.Fatalf("%+v", item)
			}
		}
	})
}
