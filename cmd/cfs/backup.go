package main

import (
	"crypto/ed25519"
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

type backupFlags struct {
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
	flags := backupFlags{wait: hostPatience}
	cmd := aboutServer(&cobra.Command{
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
			} else if cmd.Flags().Changed("keep") && flags.keep == 0 {
				return cli.Usagef("--keep must be at least 1; without it, every backup is kept")
			}
			return nil
		},
	}, func(cmd *cobra.Command, t *serverTarget, args []string) error { return flags.run(cmd, t, args[0]) })
	cmd.Flags().Uint16Var(&flags.keep, "keep", 0, "then remove the backups before the newest `N` complete ones")
	cmd.Flags().Var((*durationFlag)(&flags.wait), "wait", "give up on golden copies once no host has been sending for `DURATION`")
	cmd.Flags().BoolVar(&flags.fresh, "new", false,
		"start in an empty folder although it looks like an unplugged disk")
	return cmd
}

// open refuses a folder that would be no safe place for a backup.
func (f backupFlags) open(dir string, server ed25519.PublicKey) (*backup.Folder, error) {
	if mount := mountHolding(dir); mount != "" {
		return nil, fmt.Errorf("%s is in the mount %s, and a backup must outlast its server; put it on a disk",
			dir, mount)
	}
	// A path that cannot be resolved cannot be opened either, and OpenFor says why.
	at, _ := media.RealPath(dir)
	memory := filledFolders()
	if !f.fresh && !backup.Is(dir) && memory.LooksUnplugged(at, media.Mounted().Holding(at)) {
		return nil, fmt.Errorf("%s: its disk is not mounted; mount it, or to start afresh there add --new", dir)
	}
	folder, err := backup.OpenFor(dir, server)
	if err == nil {
		memory.Remember(at)
	}
	return folder, err
}

func (f backupFlags) take(cmd *cobra.Command, t *serverTarget, folder *backup.Folder) (backup.Result, error) {
	progress := cli.NewProgress(cmd.ErrOrStderr())
	defer progress.Done()
	show := func(r backup.Result) {
		if r.Awaited > 0 {
			progress.Update("Waiting for hosts to send " + count(int(r.Awaited), "file"))
		} else {
			progress.Update("Backing up: " + size(r.Verified) + " verified, " + size(r.Fetched) + " fetched")
		}
	}
	if f.keep > 0 {
		showRead := func(v backup.Verification) { show(backup.Result{Verification: v}) }
		if err := folder.PrepareToPrune(cmd.Context(), int(f.keep), showRead); err != nil {
			return backup.Result{}, err
		}
	}
	return folder.Take(cmd.Context(), t.upkeep(), f.wait, show)
}

func (f backupFlags) run(cmd *cobra.Command, t *serverTarget, dir string) (err error) {
	folder, err := f.open(dir, t.key.Server)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, folder.Close()) }()
	var r backupReport
	r.Result, err = f.take(cmd, t, folder)
	if err != nil {
		return fmt.Errorf("%w; no backup was added, and the next one goes on from here", err)
	}
	var errPrune error
	if f.keep > 0 {
		r.Removed, errPrune = folder.Prune(cmd.Context(), int(f.keep))
	}
	switch err := report(t.target, r, func() { describeBackup(t.target, dir, r) }); {
	case err != nil:
		return err
	case r.Damaged > 0:
		return fmt.Errorf("backup %d lacks %s that the server has lost; run cfs check --repair on the server, and back up again", r.Number, count(r.Damaged, "block"))
	case slices.ContainsFunc(r.Lacking, func(f check.Finding) bool { return f.Path == "" }):
		return fmt.Errorf("backup %d may lack content that the server has lost; run cfs check --repair on the server, and back up again", r.Number)
	case len(r.Lacking) > 0:
		first := r.Lacking[0]
		return fmt.Errorf("backup %d lacks the golden copies of %s, such as %s; connect their hosts and back up again, or run cfs host lost",
			r.Number, count(len(r.Lacking), "file version"), describeFinding(first))
	}
	return errPrune
}

func describeBackup(t *target, dir string, r backupReport) {
	for _, f := range r.Lacking {
		t.printf("MISSING %s\n", cli.Safe(describeFinding(f)))
	}
	t.printf("Added backup %d to %s: %s and %s of content; %s fetched.\n", r.Number, cli.Safe(dir), count(int(r.Records), "record"), size(r.Bytes), size(r.Fetched))
	if r.Rotten > 0 {
		t.printf("The disk had damaged %s of earlier backups; cfs restore --list shows which are still complete.\n",
			count(r.Rotten, "block"))
	}
	if r.Removed > 0 {
		t.printf("Removed %s.\n", count(r.Removed, "older backup"))
	}
}
