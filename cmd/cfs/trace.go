//go:build linux

package main

import (
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/feature/trace/snapshot"
	"github.com/caravanfs/caravanfs/internal/feature/trace/tracefile"
)

func traceCommand() *cobra.Command {
	return group(&cobra.Command{
		Use:   "trace",
		Short: "Record a mount's operations, and replay them on any folder",
		Example: `  cfs trace record build.trace -- make
  cfs trace prepare build.trace /tmp/tree && cfs trace replay build.trace /tmp/tree`,
	}, traceRecordCommand(), tracePrepareCommand(), traceReplayCommand())
}

// A traceRoot is the flag that every reader of traces has.
type traceRoot struct{ dir string }

func (r *traceRoot) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&r.dir, "root", "",
		"of strace's output, keep the calls below `DIR` (default: where the command started)")
}

func (r *traceRoot) open(t *target, name string) (_ *tracefile.File, err error) {
	if r.dir != "" {
		if r.dir, err = filepath.Abs(r.dir); err != nil {
			return nil, err
		}
	}
	defer t.progress.Done()
	t.progress.Update("Checking " + name)
	return tracefile.Open(t.ctx, name, t.InOrStdin(), r.dir)
}

// A traceTarget is a command about a trace and a folder.
type traceTarget struct {
	*target
	trace  *tracefile.File
	folder string
	seed   uint64
}

// onTrace gives a command the arguments FILE FOLDER and their flags, and opens the trace for its body.
func onTrace(cmd *cobra.Command) *traceTarget {
	t := &traceTarget{target: newTarget(cmd)}
	var root traceRoot
	root.add(cmd)
	cmd.Flags().Uint64Var(&t.seed, "seed", 1, "make up other content for each `N`")
	cmd.Args = cobra.ExactArgs(2)
	t.around = func(body func() error) (err error) {
		if t.trace, err = root.open(t.target, t.args[0]); err != nil {
			return err
		}
		defer func() { _ = t.trace.Close() }()
		t.folder = t.args[1]
		return body()
	}
	return t
}

func (t *traceTarget) explainRoot() {
	if t.trace.Format == tracefile.Strace {
		t.printf("%s stands for %s; calls on other paths are left out (%d).\n",
			t.folder, t.trace.Place(), t.trace.Outside)
	}
}

func tracePrepareCommand() *cobra.Command {
	type prepared struct {
		Trace tracefile.Info `json:"trace"`
		snapshot.Built
	}
	t := onTrace(&cobra.Command{
		Use:   "prepare FILE FOLDER",
		Short: "Build the tree that a trace expects, with made-up content",
		Long: `Build the tree that a trace expects, with made-up content.

What FOLDER holds already is never changed. FILE is from cfs trace record, a dbench
load file or the output of strace -f, or - for standard input.`,
		Example: "  cfs trace prepare build.trace /tmp/tree",
	})
	return reports(t, func() (prepared, error) {
		expected, err := snapshot.Infer(t.ctx, t.trace)
		if err != nil {
			return prepared{}, err
		}
		built, err := expected.Build(t.ctx, t.folder, t.seed, func(b snapshot.Built) {
			t.progress.Update(fmt.Sprintf("Preparing: %s, %s", count(b.Files, "file"), size(b.Bytes)))
		})
		return prepared{t.trace.Info, built}, err
	}, func(p prepared) {
		t.explainRoot()
		t.printf("Made %s (%s), %s and %s.\n",
			count(p.Files, "file"), size(p.Bytes), count(p.Folders, "folder"), count(p.Links, "link"))
		if p.Kept > 0 {
			t.printf("Kept %s already there, %d not as the trace expects.\n", count(p.Kept, "file"), p.Unlike)
		}
		for _, path := range p.Examples {
			t.printf("unlike  %s\n", filepath.Join(t.folder, path))
		}
	})
}
