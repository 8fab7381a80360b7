// Command cfsbench measures CaravanFS beside rsync, rclone and sshfs.
package main

import (
	"fmt"
	"io"
	"regexp"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/jobs"
	"github.com/caravanfs/caravanfs/internal/cli"
)

var allPeers = []string{"rsync", "rclone", "sshfs"}

type options struct {
	trees, cfs, scratch, out string
	runs                     int
	peers, mountFlags        []string
	only, largeFile          string
	scale                    jobs.Scale
	list, json               bool
}

func main() { cli.Main(command()) }

func command() *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "cfsbench [JOB... | all]",
		Short: "Measure CaravanFS beside rsync, rclone and sshfs",
		Long: `Measure CaravanFS beside rsync, rclone and sshfs, through the same simulated link.

Each run starts with an empty cache, and fails unless the bytes that it reads are
right. Time counts the job alone; "mounting" includes adding the device. Traffic
counts both directions, from the mount until a second after the job. Servers and
devices have their files in memory. A missed target does not change the exit status.

With no JOB, all but the long ones run.`,
		Example: `  cfsbench --list
  cfsbench kernel kernel-stale --runs 1 --peers rsync
  cfsbench build --runs 1 --only 'current device'`,
		Args: cobra.ArbitraryArgs,
		RunE: func(cmd *cobra.Command, names []string) error {
			if err := o.check(); err != nil {
				return err
			}
			if o.list {
				return list(cmd.OutOrStdout(), jobs.All(o.scale))
			}
			chosen, err := o.choose(names)
			if err != nil {
				return err
			}
			return run(cmd, o, chosen)
		},
	}
	flags := cmd.Flags()
	flags.BoolVar(&o.list, "list", false, "list the jobs")
	flags.IntVar(&o.runs, "runs", 3, "take the median of `N` runs")
	flags.StringSliceVar(&o.peers, "peers", allPeers, "the `PEERS` to run, or none")
	flags.StringVar(&o.only, "only", "", "run only the rows whose names match `REGEXP`")
	flags.StringVar(&o.trees, "trees", "", "take linux-VERSION folders from `DIR`, which is only read, and do not fetch them")
	flags.StringVar(&o.out, "out", "", "write results.json and SVG charts into `DIR`")
	flags.BoolVar(&o.json, "json", false, "print JSON and no table")
	flags.StringVar(&o.cfs, "cfs", "", "the `PROGRAM` to measure (default: the cfs beside cfsbench, or else one built from this checkout)")
	flags.StringArrayVar(&o.mountFlags, "mount-flag", nil, "pass `FLAG` to each cfs mount")
	flags.StringVar(&o.scratch, "scratch", "/var/tmp", "keep servers' data and caches in `DIR`, which should be on a disk")
	flags.StringVar(&o.largeFile, "large-file", "2 GB",
		"`SIZE` of the file in the large jobs, in random-writes and, up to 1 GB, in overtake")
	flags.IntVar(&o.scale.Files, "files", 1_000_000, "`N` files in the million jobs")
	flags.IntVar(&o.scale.Clients, "clients", 500, "`N` clients in the job crowd, and twenty times that in crowd-large")
	flags.DurationVar(&o.scale.Period, "period", 5*time.Second, "measure each rate for `DURATION`, and a crowd for twice that")
	flags.StringVar(&o.scale.MakeTarget, "make-target", "vmlinux", "the `FILE` that the build job makes")
	return cmd
}

func (o *options) check() error {
	size, err := humanize.ParseBytes(o.largeFile)
	o.scale.LargeFile = int64(size)
	switch {
	case err != nil || o.scale.LargeFile <= 0:
		return cli.Usagef("--large-file %q is not a size such as 2G", o.largeFile)
	case o.runs < 1:
		return cli.Usagef("--runs must be at least 1")
	case o.scale.Clients < 1 || o.scale.Period <= 0:
		return cli.Usagef("--clients and --period must be above zero")
	case o.scale.Files < 10:
		return cli.Usagef("--files must be at least 10")
	}
	for _, peer := range o.peers {
		if peer != "none" && !slices.Contains(allPeers, peer) {
			return cli.Usagef("unknown peer %q: use rsync, rclone, sshfs or none", peer)
		}
	}
	return nil
}

// choose returns the named jobs, without the arms that are left out.
func (o *options) choose(names []string) ([]jobs.Job, error) {
	only, err := regexp.Compile(o.only)
	if err != nil {
		return nil, cli.Usagef("--only: %v", err)
	}
	all := jobs.All(o.scale)
	for _, name := range names {
		if name != "all" && !slices.ContainsFunc(all, func(j jobs.Job) bool { return j.Name == name }) {
			return nil, cli.Usagef("unknown job %q; --list names them", name)
		}
	}
	var chosen []jobs.Job
	for _, job := range all {
		job.Arms = slices.DeleteFunc(job.Arms, func(a jobs.Arm) bool {
			return a.System.Peer && !slices.Contains(o.peers, a.System.Name) || !only.MatchString(a.Name())
		})
		named := slices.Contains(names, job.Name) || slices.Contains(names, "all") || len(names) == 0 && !job.Long
		if named && len(job.Arms) > 0 {
			chosen = append(chosen, job)
		}
	}
	if len(chosen) == 0 {
		return nil, cli.Usagef("--only %q and --peers leave nothing to run", o.only)
	}
	return chosen, nil
}

func list(w io.Writer, all []jobs.Job) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, job := range all {
		if job.Long {
			job.Title += " [long]"
		}
		_, _ = fmt.Fprintf(table, "%s\t%s\n", job.Name, cli.Safe(job.Title))
	}
	return table.Flush()
}
