// Package tracetest has what the tests of traces share.
package tracetest

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"pgregory.net/rapid"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

// T is what both testing and rapid provide.
type T interface {
	Helper()
	Fatal(...any)
}

// Check ends the test if err is not nil.
func Check(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Text is a trace in the project's own format, without its header and its times.
type Text string

// Each reads the trace.
func (text Text) Each(_ context.Context, visit trace.Visit) error {
	whole := trace.Header
	for line := range strings.Lines(strings.TrimSpace(string(text))) {
		whole += "0 " + line
	}
	return trace.ReadAll(strings.NewReader(whole), visit)
}

// Collect returns a Visit that adds each operation and its result to lines.
func Collect(lines *[]string) trace.Visit {
	return func(op *trace.Op) error {
		*lines = append(*lines, op.String()+" = "+op.Result.String())
		return nil
	}
}

// Expect ends the test unless got has the lines of want.
func Expect(t T, got []string, want string) {
	t.Helper()
	var lines []string
	for line := range strings.Lines(strings.TrimSpace(want)) {
		lines = append(lines, strings.TrimSpace(line))
	}
	if !slices.Equal(got, lines) {
		t.Fatal("got:\n", strings.Join(got, "\n"), "\nwant:\n", strings.Join(lines, "\n"))
	}
}

// Sound returns a Visit that ends the test at an operation which the project's
// own format would not give back. That format's reader checks all that a replay relies on.
func Sound(t T) trace.Visit {
	open := trace.OpenSet{}
	return func(op *trace.Op) error {
		Check(t, open.Follow(op))
		var got []string
		line := op.String() + " = " + op.Result.String()
		opens := fmt.Sprintf("open %d \"a\" - 0 = ok\nopen %d \"a\" - 0 = ok\n", max(op.File, 1), max(op.ToFile, 1))
		Check(t, Text(opens+line).Each(context.Background(), Collect(&got)))
		Expect(t, got[2:], line)
		return nil
	}
}

// Shape describes a tree by all that a replay reproduces: names, types, sizes and targets.
func Shape(t T, dir string) (lines []string) {
	t.Helper()
	Check(t, filepath.WalkDir(dir, func(at string, entry fs.DirEntry, err error) error {
		if err != nil || at == dir {
			return err
		}
		info, err := entry.Info()
		if err != nil {
			return err
		}
		found := trace.Found(info.Sys().(*syscall.Stat_t).Mode, info.Size())
		found.Target, _ = os.Readlink(at)
		lines = append(lines, fmt.Sprintf("%q %s", strings.TrimPrefix(at, dir+"/"), found))
		return nil
	}))
	return lines
}

// Ops draws operations of every kind on a few paths, with the files that they use open.
func Ops(paths, targets []string) *rapid.Generator[[]trace.Op] {
	kinds := []trace.Kind{
		trace.Open, trace.Open, trace.Open, trace.Close, trace.Read, trace.Write, trace.Copy, trace.Stat, trace.Lstat, trace.Fsync,
		trace.Truncate, trace.Allocate, trace.Chmod, trace.Touch, trace.List, trace.Mkdir, trace.Mkfifo, trace.Rmdir, trace.Unlink,
		trace.RemoveAll, trace.Rename, trace.Link, trace.Symlink, trace.Readlink, trace.GetXattr, trace.SetXattr, trace.RemoveXattr,
	}
	flags := []trace.Flags{0, trace.Creating, trace.Creating | trace.Exclusive, trace.Truncating, trace.Appending}
	return rapid.Custom(func(t *rapid.T) (ops []trace.Op) {
		var open []trace.Descriptor
		path, size := rapid.SampledFrom(paths), rapid.Int64Range(1, 3000)
		for i := range rapid.IntRange(1, 40).Draw(t, "count") {
			op := trace.Op{Kind: rapid.SampledFrom(kinds).Draw(t, "kind"), Mode: 0o755, Text: "user.a", Offset: size.Draw(t, "offset") - 1, Length: size.Draw(t, "length")}
			switch op.Kind {
			case trace.Close, trace.Read, trace.Write, trace.Copy, trace.Allocate:
				if len(open) == 0 {
					continue
				}
				if op.File = rapid.SampledFrom(open).Draw(t, "file"); op.Kind == trace.Copy {
					op.ToFile = rapid.SampledFrom(open).Draw(t, "to")
				} else if op.Kind == trace.Close {
					open = slices.DeleteFunc(open, func(d trace.Descriptor) bool { return d == op.File })
				}
			case trace.Open:
				op.File, op.Flags = trace.Descriptor(i+1), trace.Reading|trace.Writing|rapid.SampledFrom(flags).Draw(t, "flags")
				op.Path, open = path.Draw(t, "path"), append(open, op.File)
			case trace.Rename, trace.Link:
				op.Path, op.To = path.Draw(t, "path"), path.Draw(t, "to")
			case trace.Symlink:
				op.Path, op.Text = path.Draw(t, "path"), rapid.SampledFrom(targets).Draw(t, "target")
			default:
				op.Path = path.Draw(t, "path")
			}
			ops = append(ops, op)
		}
		return ops
	})
}

// List is a trace that no reader has checked.
type List []trace.Op

// Each gives the operations, numbered from 1.
func (l List) Each(_ context.Context, visit trace.Visit) error {
	for i, op := range l {
		op.Line = i + 1
		if err := visit(&op); err != nil {
			return err
		}
	}
	return nil
}
