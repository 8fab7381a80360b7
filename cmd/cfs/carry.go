//go:build linux

package main

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"reflect"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/feature/folder/carry"
)

// mostNamed is how many files of one kind are named, before the rest are counted.
const mostNamed = 20

func carryCommand() *cobra.Command {
	var (
		job          carry.Job
		follow, back bool
	)
	cmd := aboutMount(&cobra.Command{
		Use:   "carry PATH DEVICE [--follow | --back [--all]]",
		Short: "Fill or refresh a device from a mount, or bring its edits back",
		Long: `Make the folder DEVICE a copy of the folder PATH: plain files, and an index.

Only what changed is written, and hoard priorities decide what goes when space is
short. Files that were edited on the device, or put there by anything else, are
reported and left alone. It is safe to interrupt. The exit status is 1 if a file is
missing from the device, as for lack of room.

--back lists the folders that are new at the top of DEVICE, and takes them only with --all.`,
		Example: `  cfs carry ~/work/thesis /media/ana/KEY
  cfs carry ~/work/thesis /media/ana/KEY --back`,
		Args: cobra.ExactArgs(2),
	}, func(cmd *cobra.Command, t *target, args []string) (err error) {
		if follow && back {
			return cli.Usagef("choose one of --follow and --back")
		} else if job.All && !back {
			return cli.Usagef("--all goes with --back")
		} else if args[0] == "" || args[1] == "" {
			return cli.Usagef("name a folder in a mount, and a device")
		}
		if job.Mount, job.Folder, err = t.locate(args[0]); err != nil {
			return err
		}
		c := &carrier{target: t, Job: job, progress: cli.NewProgress(cmd.ErrOrStderr())}
		c.Device, c.Memory, c.Progress = args[1], filledFolders(), c.showProgress
		switch {
		case back:
			return c.tellBack(c.Back(cmd.Context()))
		case follow:
			return c.follow(cmd)
		}
		return c.tellFilled(c.Fill(cmd.Context()))
	})
	cmd.Flags().BoolVar(&follow, "follow", false, "keep the device current whenever it is plugged in, until interrupted")
	cmd.Flags().BoolVar(&back, "back", false, "copy what was edited or added on the device into the volume")
	cmd.Flags().BoolVar(&job.All, "all", false, "with --back, also take the folders that it lists as new")
	cmd.Flags().BoolVar(&job.New, "new", false, "fill an empty folder although it looks like an unplugged device")
	return cmd
}

// A carrier prints what a job does.
type carrier struct {
	*target
	carry.Job
	progress *cli.Progress
}

func (c *carrier) showProgress(p carry.Progress) {
	line := fmt.Sprintf("%s: %s", p.Doing, count(p.FilesDone, "file"))
	if p.Bytes > 0 {
		line += fmt.Sprintf(", %s of %s", size(p.BytesDone), size(p.Bytes))
	}
	c.progress.Update(line)
}

// follow reports the rounds that wrote something or ended otherwise than the one before.
// It fails if the last round that reached the device left files out.
func (c *carrier) follow(cmd *cobra.Command) error {
	var last *carry.Report
	var lastProblem string
	var lacking []carry.Failure
	err := c.Follow(cmd.Context(), func(r carry.Report, err error) {
		c.progress.Done()
		if err == nil {
			if last == nil || !reflect.DeepEqual(r, *last) {
				_ = c.tellFilled(r, nil)
			}
			r.Written, r.WrittenBytes, r.Removed = 0, 0, 0
			last, lastProblem, lacking = &r, "", r.Lacking()
			return
		}
		problem := err.Error() + "; trying again"
		if errors.Is(err, carry.ErrAbsent) {
			problem = fmt.Sprintf("%s: %v; waiting for it", c.Device, carry.ErrAbsent)
		}
		if problem != lastProblem {
			cmd.PrintErrln(cli.Safe(problem))
		}
		last, lastProblem = nil, problem
	})
	return cmp.Or(err, c.failed(lacking))
}

func (c *carrier) tellFilled(r carry.Report, err error) error {
	if c.progress.Done(); err != nil {
		return err
	}
	err = report(c.target, r, func() {
		kept := map[carry.Reason][]string{}
		for _, k := range r.Kept {
			kept[k.Why] = append(kept[k.Why], filepath.Join(c.Device, k.Path))
		}
		c.list("edited", kept[carry.Edited])
		c.list("added", kept[carry.Added])
		c.list("in the way", kept[carry.Foreign])
		c.list("no room", c.inMount(r.NoRoom))
		c.listFailures(r.Failed)
		c.printf("%s: %s (%s) current; wrote %s (%s), removed %s.\n", cli.Safe(c.Device),
			count(r.Files, "file"), size(r.Bytes), count(r.Written, "file"), size(r.WrittenBytes), count(r.Removed, "file"))
		c.advise(r.Renamed, "file", "Renamed or split %s to suit the device.")
		c.advise(r.Skipped, "item", "Skipped %s: symbolic links and special files are not carried.")
		c.advise(len(r.NoRoom), "file", "No room for %s; choose what comes first with cfs hoard add PATH --priority N.")
		c.advise(len(kept[carry.Foreign]), "file", "Left %s that cfs carry did not write; move them away to get the volume's.")
		c.advise(len(kept[carry.Edited])+len(kept[carry.Added]), "file", "Left %s changed on the device; copy them into the volume with --back.")
	})
	return cmp.Or(err, c.failed(r.Lacking()))
}

func (c *carrier) tellBack(r carry.BackReport, why error) error {
	if c.progress.Done(); why != nil && len(r.Copied)+len(r.Conflicts) == 0 {
		return why
	}
	err := report(c.target, r, func() {
		c.list("copied", c.inMount(r.Copied))
		c.list("conflict", c.inMount(r.Conflicts))
		c.list("new folder", c.onDevice(r.NewFolders))
		c.listFailures(r.Failed)
		c.printf("%s: copied %s back.\n", cli.Safe(c.Device), count(len(r.Copied)+len(r.Conflicts), "file"))
		c.advise(len(r.Conflicts), "file", "The volume had changed %s too; see cfs conflicts.")
		c.advise(len(r.NewFolders), "new folder", "Left %s on the device; --all copies them into the volume too.")
	})
	return cmp.Or(why, err, c.failed(r.Failed))
}

func (c *carrier) inMount(paths []string) (full []string) {
	for _, path := range paths {
		full = append(full, filepath.Join(c.Mount.MountPoint(), c.Folder, path))
	}
	return full
}

func (c *carrier) onDevice(paths []string) (full []string) {
	for _, path := range paths {
		full = append(full, filepath.Join(c.Device, path))
	}
	return full
}

func (c *carrier) list(label string, lines []string) {
	for _, line := range lines[:min(len(lines), mostNamed)] {
		c.printf("%-11s %s\n", label, cli.Safe(line))
	}
	if len(lines) > mostNamed {
		c.printf("%-11s and %d more; --json lists all\n", label, len(lines)-mostNamed)
	}
}

func (c *carrier) listFailures(failures []carry.Failure) {
	var lines []string
	for _, f := range failures {
		lines = append(lines, filepath.Join(c.Mount.MountPoint(), c.Folder, f.Path)+": "+f.Problem)
	}
	c.list("failed", lines)
}

func (c *carrier) advise(n int, noun, format string) {
	if n > 0 {
		c.printf(format+"\n", count(n, noun))
	}
}

func (c *carrier) failed(failures []carry.Failure) error {
	if len(failures) == 0 {
		return nil
	}
	return fmt.Errorf("%s could not be copied, such as %s (%s); put that right and run this again",
		count(len(failures), "item"), failures[0].Path, failures[0].Problem)
}
