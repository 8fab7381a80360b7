//go:build linux

package main

import (
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/feature/trace/snapshot"
	"github.com/caravanfs/caravanfs/internal/feature/trace/tracefile"
)

func traceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "trace",
		Short: "Record a mount's operations, and replay them on any folder",
		Example: `  cfs trace record build.trace -- make
  cfs trace prepare build.trace /tmp/tree && cfs trace replay build.trace /tmp/tree`,
	}
	cmd.AddCommand(traceRecordCommand(), tracePrepareCommand(), traceReplayCommand())
	return cmd
}

// A traceRoot is the flag that every reader of traces has.
type traceRoot struct{ dir string }

func (r *traceRoot) addTo(cmd *cobra.Command) {
	cmd.Flags().StringVar(&r.dir, "root", "", "of strace's output, keep the calls below `DIR` (default: where the command started)")
}

func (r *traceRoot) open(cmd *cobra.Command, name string) (_ *tracefile.File, err error) {
	if r.dir != "" {
		if r.dir, err = filepath.Abs(r.dir); err != nil {
			return nil, err
		}
	}
	progress := cli.NewProgress(cmd.ErrOrStderr())
	defer progress.Done()
	progress.Update("Checking " + name)
	return tracefile.Open(cmd.Context(), name, cmd.InOrStdin(), r.dir)
}

// A traceJob is what prepare and replay have in common.
type traceJob struct {
	target
	trace    *tracefile.File
	folder   string
	seed     uint64
	progress *cli.Progress
}

// onTrace gives a command the arguments FILE FOLDER and their flags, and run as its body.
func onTrace(cmd *cobra.Command, run func(*cobra.Command, *traceJob) error) *cobra.Command {
	var (
		job  traceJob
		root traceRoot
	)
	root.addTo(cmd)
	cmd.Flags().Uint64Var(&job.seed, "seed", 1, "make up other content for each `N`")
	cmd.Flags().BoolVar(&job.asJSON, "json", false, "report as JSON")
	cmd.Args = cobra.ExactArgs(2)
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if job.trace, err = root.open(cmd, args[0]); err != nil {
			return err
		}
		defer func() { _ = job.trace.Close() }()
		job.out, job.folder, job.progress = cmd.OutOrStdout(), args[1], cli.NewProgress(cmd.ErrOrStderr())
		defer job.progress.Done()
		return run(cmd, &job)
	}
	return cmd
}

func (j *traceJob) explainRoot() {
	if j.trace.Format == tracefile.Strace {
		j.printf("%s stands for %s; calls on other paths are left out (%d).\n", cli.Safe(j.folder), cli.Safe(j.trace.Place()), j.trace.Outside)
	}
}

func tracePrepareCommand() *cobra.Command {
	return onTrace(&cobra.Command{
		Use:   "prepare FILE FOLDER",
		Short: "Build the tree that a trace expects, with made-up content",
		Long: `Build the tree that a trace expects, with made-up content.

What FOLDER holds already is never changed. FILE is from cfs trace record, a dbench
load file or the output of strace -f, or - for standard input.`,
		Example: "  cfs trace prepare build.trace /tmp/tree",
	}, func(cmd *cobra.Command, j *traceJob) error {
		expected, err := snapshot.Infer(cmd.Context(), j.trace)
		if err != nil {
			return err
		}
		built, err := expected.Build(cmd.Context(), j.folder, j.seed, func(b snapshot.Built) {
			j.progress.Update(fmt.Sprintf("Preparing: %s, %s", count(b.Files, "file"), size(b.Bytes)))
		})
		if j.progress.Done(); err != nil {
			return err
		}
		return report(&j.target, struct {
			Trace tracefile.Info `json:"trace"`
			snapshot.Built
		}{j.trace.Info, built}, func() {
			j.explainRoot()
			j.printf("Made %s (%s), %s and %s.\n", count(built.Files, "file"), size(built.Bytes), count(built.Folders, "folder"), count(built.Links, "link"))
			if built.Kept > 0 {
				j.printf("Kept %s already there, %d not as the trace expects.\n", count(built.Kept, "file"), built.Unlike)
			}
			for _, path := range built.Examples {
				j.printf("unlike  %s\n", cli.Safe(filepath.Join(j.folder, path)))
			}
		})
	})
}
