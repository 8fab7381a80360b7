//go:build linux

package main

import (
	"fmt"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/feature/trace/replay"
	"github.com/caravanfs/caravanfs/internal/feature/trace/snapshot"
	"github.com/caravanfs/caravanfs/internal/feature/trace/tracefile"
)

func traceReplayCommand() *cobra.Command {
	var realTime, overwrite bool
	cmd := onTrace(&cobra.Command{
		Use:   "replay FILE FOLDER",
		Short: "Do a trace's operations in a folder; report latencies and results that differ",
		Long: `Do a trace's operations in a folder; report latencies and results that differ.

It deletes what the trace deleted, and writes made-up content where the trace wrote.
So FOLDER must be empty or as cfs trace prepare made it, unless you give --overwrite.
It never leaves FOLDER. FILE is from cfs trace record, a dbench load file or the output
of strace -f, or - for standard input. The exit status is 1 if any result differs.`,
		Example: `  cfs trace replay build.trace /tmp/tree
  cfs trace replay /usr/share/dbench/client.txt ~/work/scratch --json`,
	}, func(cmd *cobra.Command, j *traceJob) error {
		if realTime && j.trace.Length == 0 && j.trace.Operations > 0 {
			return fmt.Errorf("%s: the trace has no times; leave out --real-time, or give strace -ttt", cmd.Flags().Arg(0))
		}
		if !overwrite {
			if err := snapshot.CheckMadeUp(cmd.Context(), j.folder); err != nil {
				return err
			}
		}
		result, err := replay.Run(cmd.Context(), j.trace, j.folder, replay.Options{RealTime: realTime, Seed: j.seed, Progress: func(done int) {
			j.progress.Update(fmt.Sprintf("Replaying: %s of %s", humanize.Comma(int64(done)), count(j.trace.Operations, "operation")))
		}})
		if j.progress.Done(); err != nil && result.Operations == 0 {
			return err
		}
		if err := report(&j.target, struct {
			Trace tracefile.Info `json:"trace"`
			replay.Report
		}{j.trace.Info, result}, func() { describeReplay(j, result) }); err != nil {
			return err
		}
		if err == nil && result.Differing > 0 {
			return fmt.Errorf("%s: %s differed from the trace; cfs trace prepare builds the tree that it expects in an empty folder", j.folder, count(result.Differing, "result"))
		}
		return err
	})
	cmd.Flags().BoolVar(&realTime, "real-time", false, "keep the trace's pauses, and do not go as fast as possible")
	cmd.Flags().BoolVar(&overwrite, "overwrite", false,
		"replay on real files too, and destroy those that the trace changes")
	return cmd
}

func describeReplay(j *traceJob, r replay.Report) {
	const shown = 20
	j.explainRoot()
	table := tabwriter.NewWriter(j.out, 0, 0, 2, ' ', tabwriter.AlignRight)
	_, _ = fmt.Fprintf(table, "%-11s\tcount\tdiffer\ttotal\tmean\t50 %%\t90 %%\t99 %%\tmax\t\n", "operation")
	for _, l := range r.Latency {
		_, _ = fmt.Fprintf(table, "%-11s\t%s\t%s\t", l.Operation, humanize.Comma(int64(l.Count)), humanize.Comma(int64(l.Differing)))
		for _, s := range []float64{l.Total, l.Mean, l.P50, l.P90, l.P99, l.Max} {
			_, _ = fmt.Fprintf(table, "%s\t", latency(s))
		}
		_, _ = fmt.Fprintln(table)
	}
	_ = table.Flush()
	j.printf("%s in %s; read %s, wrote %s.\n", count(r.Operations, "operation"), latency(r.Seconds), size(r.BytesRead), size(r.BytesWritten))
	if r.Behind > 0 {
		j.printf("It was at most %s behind the trace.\n", latency(r.Behind))
	}
	for _, d := range r.Differences[:min(shown, len(r.Differences))] {
		j.printf("line %d: %s\n", d.Line, cli.Safe(fmt.Sprintf("%s: the trace has %s, the replay %s", d.Operation, d.Want, d.Got)))
	}
	if r.Differing > shown {
		j.printf("… and %s more; --json lists up to 1,000.\n", humanize.Comma(int64(r.Differing-shown)))
	}
	if r.Skipped > 0 {
		j.printf("Skipped %s on files that failed to open.\n", count(r.Skipped, "operation"))
	}
}

// latency gives seconds to three digits.
func latency(seconds float64) string {
	d, unit := time.Duration(seconds*float64(time.Second)), time.Duration(1)
	for d/unit >= 1000 {
		unit *= 10
	}
	return d.Round(unit).String()
}
