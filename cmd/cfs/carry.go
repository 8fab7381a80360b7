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
	"github.com/caravanfs/caravanfs/internal/sys/media"
)

func carryCommand() *cobra.Command {
	var follow, back bool
	t := &carrier{mountTarget: aboutMount(&cobra.Command{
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
	})}
	t.Flags().BoolVar(&follow, "follow", false, "keep the device current whenever it is plugged in, until interrupted")
	t.Flags().BoolVar(&back, "back", false, "copy what was edited or added on the device into the volume")
	t.Flags().BoolVar(&t.job.All, "all", false, "with --back, also take the folders that it lists as new")
	t.Flags().BoolVar(&t.job.New, "new", false, "fill an empty folder although it looks like an unplugged device")
	reportFilled, reportBack := reporter(t, t.describeFilled), reporter(t, t.describeBack)
	return t.does(func() (err error) {
		switch {
		case follow && back:
			return cli.Usagef("choose one of --follow and --back")
		case t.job.All && !back:
			return cli.Usagef("--all goes with --back")
		case t.args[0] == "" || t.args[1] == "":
			return cli.Usagef("name a folder in a mount, and a device")
		}
		if t.job.Folder, err = t.locate(t.args[0]); err != nil {
			return err
		}
		t.job.Mount, t.job.Device = t.mount, t.args[1]
		t.job.Memory, t.job.Progress = media.UsersMemory(), t.showCarrying
		switch {
		case back:
			return reportBack(t.back())
		case follow:
			return t.follow(reportFilled)
		}
		r, err := t.job.Fill(t.ctx)
		return reportFilled(r, cmp.Or(err, notCopied(r.Lacking())))
	})
}

// A carrier prints what a job does.
type carrier struct {
	*mountTarget
	job carry.Job
}

func (t *target) showCarrying(p carry.Progress) {
	line := fmt.Sprintf("%s: %s", p.Doing, count(p.FilesDone, "file"))
	if p.Bytes > 0 {
		line += fmt.Sprintf(", %s of %s", size(p.BytesDone), size(p.Bytes))
	}
	t.progress.Update(line)
}

// follow reports the rounds that wrote something or ended otherwise than the one before.
// It fails if the last round that reached the device left files out.
func (t *carrier) follow(report func(carry.Report, error) error) error {
	var last *carry.Report
	var lastProblem string
	var lacking []carry.Failure
	err := t.job.Follow(t.ctx, func(r carry.Report, err error) {
		t.progress.Done()
		if err == nil {
			if last == nil || !reflect.DeepEqual(r, *last) {
				_ = report(r, nil)
			}
			r.Written, r.WrittenBytes, r.Removed = 0, 0, 0
			last, lastProblem, lacking = &r, "", r.Lacking()
			return
		}
		problem := err.Error() + "; trying again"
		if errors.Is(err, carry.ErrAbsent) {
			problem = fmt.Sprintf("%s: %v; waiting for it", t.job.Device, carry.ErrAbsent)
		}
		if problem != lastProblem {
			t.warnf("%s\n", problem)
		}
		last, lastProblem = nil, problem
	})
	return cmp.Or(err, notCopied(lacking))
}

func (t *carrier) describeFilled(r carry.Report) {
	kept := map[carry.Reason][]string{}
	for _, k := range r.Kept {
		kept[k.Why] = append(kept[k.Why], t.onDevice(k.Path))
	}
	t.list("edited", kept[carry.Edited])
	t.list("added", kept[carry.Added])
	t.list("in the way", kept[carry.Foreign])
	t.list("no room", each(r.NoRoom, t.inMount))
	t.list("failed", each(r.Failed, t.describeFailure))
	t.printf("%s: %s (%s) current; wrote %s (%s), removed %s.\n", t.job.Device,
		count(r.Files, "file"), size(r.Bytes), count(r.Written, "file"), size(r.WrittenBytes), count(r.Removed, "file"))
	t.mention("Renamed or split %s to suit the device.", r.Renamed, "file")
	t.mention("Skipped %s: symbolic links and special files are not carried.", r.Skipped, "item")
	t.mention("No room for %s; choose what comes first with cfs hoard add PATH --priority N.", len(r.NoRoom), "file")
	t.mention("Left %s that cfs carry did not write; move them away to get the volume's.",
		len(kept[carry.Foreign]), "file")
	t.mention("Left %s changed on the device; copy them into the volume with --back.",
		len(kept[carry.Edited])+len(kept[carry.Added]), "file")
}

// back reports what it has copied, also if it then fails.
func (t *carrier) back() (carry.BackReport, error) {
	r, err := t.job.Back(t.ctx)
	if len(r.Copied)+len(r.Conflicts) > 0 {
		err = afterReport(err)
	}
	return r, cmp.Or(err, notCopied(r.Failed))
}

func (t *carrier) describeBack(r carry.BackReport) {
	t.list("copied", each(r.Copied, t.inMount))
	t.list("conflict", each(r.Conflicts, t.inMount))
	t.list("new folder", each(r.NewFolders, t.onDevice))
	t.list("failed", each(r.Failed, t.describeFailure))
	t.printf("%s: copied %s back.\n", t.job.Device, count(len(r.Copied)+len(r.Conflicts), "file"))
	t.mention("The volume had changed %s too; see cfs conflicts.", len(r.Conflicts), "file")
	t.mention("Left %s on the device; --all copies them into the volume too.", len(r.NewFolders), "new folder")
}

func (t *carrier) inMount(path string) string  { return t.path(filepath.Join(t.job.Folder, path)) }
func (t *carrier) onDevice(path string) string { return filepath.Join(t.job.Device, path) }

func (t *carrier) describeFailure(f carry.Failure) string {
	return t.inMount(f.Path) + ": " + f.Problem
}

func (t *carrier) list(label string, lines []string) {
	for _, line := range firstFew(lines) {
		t.printf("%-11s %s\n", label, line)
	}
	if len(lines) > mostNamed {
		t.printf("%-11s and %d more; --json lists all\n", label, len(lines)-mostNamed)
	}
}

func notCopied(failures []carry.Failure) error {
	if len(failures) == 0 {
		return nil
	}
	return shortfallf("%s could not be copied, such as %s (%s); put that right and run this again",
		count(len(failures), "item"), failures[0].Path, failures[0].Problem)
}
