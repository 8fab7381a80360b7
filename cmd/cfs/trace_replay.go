//go:build linux

package main

import (
	"fmt"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/feature/trace/replay"
	"github.com/caravanfs/caravanfs/internal/feature/trace/snapshot"
	"github.com/caravanfs/caravanfs/internal/feature/trace/tracefile"
)

type replayed struct {
	Trace tracefile.Info `json:"trace"`
	replay.Report
}

func traceReplayCommand() *cobra.Command {
	var realTime, overwrite bool
	t := onTrace(&cobra.Command{
		Use:   "replay FILE FOLDER",
		Short: "Do a trace's operations in a folder; report latencies and results that differ",
		Long: `Do a trace's operations in a folder; report latencies and results that differ.

It deletes what the trace deleted, and writes made-up content where the trace wrote.
So FOLDER must be empty or as cfs trace prepare made it, unless you give --overwrite.
It never leaves FOLDER. FILE is from cfs trace record, a dbench load file or the output
of strace -f, or - for standard input. The exit status is 1 if any result differs.`,
		Example: `  cfs trace replay build.trace /tmp/tree
  cfs trace replay /usr/share/dbench/client.txt ~/work/scratch --json`,
	})
	t.Flags().BoolVar(&realTime, "real-time", false, "keep the trace's pauses, and do not go as fast as possible")
	t.Flags().BoolVar(&overwrite, "overwrite", false,
		"replay on real files too, and destroy those that the trace changes")
	return reports(t, func() (r replayed, err error) {
		if realTime && t.trace.Length == 0 && t.trace.Operations > 0 {
			return r, fmt.Errorf("%s: the trace has no times; leave out --real-time, or give strace -ttt", t.args[0])
		}
		if !overwrite {
			if err := snapshot.CheckMadeUp(t.ctx, t.folder); err != nil {
				return r, err
			}
		}
		options := replay.Options{RealTime: realTime, Seed: t.seed, Progress: func(done int) {
			all := count(t.trace.Operations, "operation")
			t.progress.Update("Replaying: " + humanize.Comma(int64(done)) + " of " + all)
		}}
		r.Trace = t.trace.Info
		r.Report, err = replay.Run(t.ctx, t.trace, t.folder, options)
		if err == nil && r.Differing > 0 {
			err = shortfallf("%s: %s differed from the trace; cfs trace prepare builds the tree that it expects "+
				"in an empty folder", t.folder, count(r.Differing, "result"))
		} else if r.Operations > 0 {
			err = afterReport(err)
		}
		return r, err
	}, t.describeReplay)
}

func (t *traceTarget) describeReplay(r replayed) {
	t.explainRoot()
	table := tabwriter.NewWriter(t.out, 0, 0, 2, ' ', tabwriter.AlignRight)
	_, _ = fmt.Fprintf(table, "%-11s\tcount\tdiffer\ttotal\tmean\t50 %%\t90 %%\t99 %%\tmax\t\n", "operation")
	for _, l := range r.Latency {
		_, _ = fmt.Fprintf(table, "%-11s\t%s\t%s\t", l.Operation, humanize.Comma(int64(l.Count)), humanize.Comma(int64(l.Differing)))
		for _, s := range []float64{l.Total, l.Mean, l.P50, l.P90, l.P99, l.Max} {
			_, _ = fmt.Fprintf(table, "%s\t", latency(s))
		}
		_, _ = fmt.Fprintln(table)
	}
	_ = table.Flush()
	t.printf("%s in %s; read %s, wrote %s.\n",
		count(r.Operations, "operation"), latency(r.Seconds), size(r.BytesRead), size(r.BytesWritten))
	if r.Behind > 0 {
		t.printf("It was at most %s behind the trace.\n", latency(r.Behind))
	}
	for _, d := range firstFew(r.Differences) {
		t.printf("line %d: %s: the trace has %s, the replay %s\n", d.Line, d.Operation, d.Want, d.Got)
	}
	if r.Differing > mostNamed {
		t.printf("… and %s more; --json lists up to 1,000.\n", humanize.Comma(int64(r.Differing-mostNamed)))
	}
	t.mention("Skipped %s on files that failed to open.", r.Skipped, "operation")
}

// latency gives seconds to three digits.
func latency(seconds float64) string {
	d, unit := time.Duration(seconds*float64(time.Second)), time.Duration(1)
	for d/unit >= 1000 {
		unit *= 10
	}
	return d.Round(unit).String()
}
