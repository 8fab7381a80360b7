package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/store/backup"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/sys/media"
)

// hostPatience covers the two seconds in which a host hears of a request, and a few slow round trips.
const hostPatience = 15 * time.Second

type backupJob struct {
	*serverTarget
	keep uint16
	wait time.Duration
	// fresh says that a folder with no backups is meant, although it looks like an unplugged disk.
	fresh bool
}

type backupReport struct {
	backup.Result
	Removed int `json:"removed_backups"`
}

func backupCommand() *cobra.Command {
	t := &backupJob{wait: hostPatience}
	t.serverTarget = aboutServer(&cobra.Command{
		Use:   "backup FOLDER",
		Short: "Add a backup of a running server to a folder",
		Long: `Add a backup of a running server to a folder of this machine.

It has every volume with its history, the users and the server's identity, as of one
moment. Only what the folder lacks is fetched. Hosts are asked for their golden
copies; if any does not come, the backup is kept, names them, and exits 1.

Each backup reads a share of the folder again, and all of it before --keep removes
anything. What has been damaged there is fetched again.

The folder is not encrypted: guard it as you do the server.`,
		Example: "  cfs backup /media/disk/caravan --keep 30",
		Args:    cobra.ExactArgs(1),
		PreRunE: func(cmd *cobra.Command, args []string) error {
			if args[0] == "" {
				return cli.Usagef("the folder's name is empty")
			} else if cmd.Flags().Changed("keep") && t.keep == 0 {
				return cli.Usagef("--keep must be at least 1; without it, every backup is kept")
			}
			return nil
		},
	})
	t.Flags().Uint16Var(&t.keep, "keep", 0, "then remove the backups before the newest `N` complete ones")
	t.Flags().Var((*durationFlag)(&t.wait), "wait",
		"give up on golden copies once no host has been sending for `DURATION`")
	t.Flags().BoolVar(&t.fresh, "new", false,
		"start in an empty folder although it looks like an unplugged disk")
	return reports(t, t.run, t.describe)
}

// open refuses a folder that would be no safe place for a backup.
func (t *backupJob) open(dir string) (*backup.Folder, error) {
	if mount := mountHolding(dir); mount != "" {
		return nil, fmt.Errorf("%s is in the mount %s, and a backup must outlast its server; put it on a disk",
			dir, mount)
	}
	// A path that cannot be resolved cannot be opened either, and OpenFor says why.
	at, _ := media.RealPath(dir)
	memory := media.UsersMemory()
	if !t.fresh && !backup.Is(dir) && memory.LooksUnplugged(at, media.Mounted().Holding(at)) {
		return nil, fmt.Errorf("%s: its disk is not mounted; mount it, or to start afresh there add --new", dir)
	}
	folder, err := backup.OpenFor(dir, t.key.Server)
	if err == nil {
		memory.Remember(at)
	}
	return folder, err
}

func (t *backupJob) take(folder *backup.Folder) (backup.Result, error) {
	show := func(r backup.Result) {
		if r.Awaited > 0 {
			t.progress.Update("Waiting for hosts to send " + count(r.Awaited, "file"))
		} else {
			t.progress.Update("Backing up: " + size(r.Verified) + " verified, " + size(r.Fetched) + " fetched")
		}
	}
	if t.keep > 0 {
		showRead := func(v backup.Verification) { show(backup.Result{Verification: v}) }
		if err := folder.PrepareToPrune(t.ctx, int(t.keep), showRead); err != nil {
			return backup.Result{}, err
		}
	}
	return folder.Take(t.ctx, t.upkeep(), t.wait, show)
}

func (t *backupJob) run() (r backupReport, err error) {
	folder, err := t.open(t.args[0])
	if err != nil {
		return r, err
	}
	r.Result, err = t.take(folder)
	if err != nil {
		err = fmt.Errorf("%w; no backup was added, and the next one goes on from here", err)
		return r, errors.Join(err, folder.Close())
	}
	if t.keep > 0 {
		r.Removed, err = folder.Prune(t.ctx, int(t.keep))
	}
	return r, afterReport(errors.Join(cmp.Or(r.lack(), err), folder.Close()))
}

// lack says what the backup does not have.
func (r backupReport) lack() error {
	const lost = "that the server has lost; run cfs check --repair on the server, and back up again"
	switch {
	case r.Damaged > 0:
		return fmt.Errorf("backup %d lacks %s %s", r.Number, count(r.Damaged, "block"), lost)
	case slices.ContainsFunc(r.Lacking, func(f check.Finding) bool { return f.Path == "" }):
		return fmt.Errorf("backup %d may lack content %s", r.Number, lost)
	case len(r.Lacking) > 0:
		return fmt.Errorf("backup %d lacks the golden copies of %s, such as %s; "+
			"connect their hosts and back up again, or run cfs host lost",
			r.Number, count(len(r.Lacking), "file version"), describeFinding(r.Lacking[0]))
	}
	return nil
}

func (t *backupJob) describe(r backupReport) {
	t.listMissing(r.Lacking)
	t.printf("Added backup %d to %s: %s and %s of content; %s fetched.\n",
		r.Number, t.args[0], count(r.Records, "record"), size(r.Bytes), size(r.Fetched))
	t.mention("The disk had damaged %s of earlier backups; cfs restore --list shows which are still complete.",
		r.Rotten, "block")
	t.mention("Removed %s.", r.Removed, "older backup")
}
