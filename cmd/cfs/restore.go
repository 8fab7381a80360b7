package main

import (
	"errors"
	"fmt"
	"log/slog"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/backup"
	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/server"
)

type restoreFlags struct {
	target
	store  storeFlags
	number uint32
	list   bool
}

func restoreCommand() *cobra.Command {
	var f restoreFlags
	cmd := &cobra.Command{
		Use:   "restore FOLDER (--data DIR | --meta URL --blobs URL | --list)",
		Short: "Make a server's store from a backup",
		Long: `Make a server's store from the newest backup in a folder, or from --number.

The store must be new or empty: a restore overwrites nothing. One that was cut off
goes on when it is run again. Keys and caches work with the restored server, and
clients offer it again the newer files that they hold. Never serve both the old
store and the restored one.`,
		Example: "  cfs restore /media/disk/caravan --list\n  cfs restore /media/disk/caravan --data /srv/caravan\n  cfs restore /media/disk/caravan --meta postgres://caravan@db/caravan --blobs s3://caravan",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if f.out = cmd.OutOrStdout(); f.list == f.store.given() {
				return cli.Usagef("name the new store with --data DIR or with --meta and --blobs, or else give --list")
			} else if cmd.Flags().Changed("number") && f.number == 0 {
				return cli.Usagef("backups are numbered from 1")
			}
			if f.list {
				return f.listBackups(args[0])
			}
			return f.restore(cmd, args[0])
		},
	}
	f.store.add(cmd)
	cmd.Flags().Uint32Var(&f.number, "number", 0, "restore backup `N` (default: the newest)")
	cmd.Flags().BoolVar(&f.list, "list", false, "only list the backups")
	cmd.Flags().BoolVar(&f.asJSON, "json", false, "report as JSON")
	return cmd
}

// warnings is for a store that a command opens by itself.
func warnings(cmd *cobra.Command) *slog.Logger {
	return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: slog.LevelWarn}))
}

func (f *restoreFlags) listBackups(dir string) error {
	folder, err := backup.Open(dir, false)
	if err != nil {
		return err
	}
	defer func() { _ = folder.Close() }() // nothing was written
	numbers, err := folder.Numbers()
	if err != nil {
		return err
	}
	var unreadable error
	backups, rows := []*backup.Backup{}, [][]string{{"NUMBER", "TAKEN", "CONTENT", "COMPLETE"}}
	for _, number := range numbers {
		b, err := folder.Backup(number)
		if err != nil {
			unreadable = err
			continue
		}
		complete := "yes"
		if !b.Complete {
			complete = "no"
		}
		backups, rows = append(backups, b), append(rows, []string{strconv.Itoa(number), localTime(b.Time), size(b.Bytes), complete})
	}
	return errors.Join(report(&f.target, backups, func() { f.columns(rows) }), unreadable)
}

func (f *restoreFlags) restore(cmd *cobra.Command, folder string) error {
	dir, options, err := f.store.options(warnings(cmd))
	if err != nil {
		return err
	}
	progress := cli.NewProgress(cmd.ErrOrStderr())
	r, err := server.Restore(cmd.Context(), folder, int(f.number), dir, options, func(r server.Restored) {
		progress.Update("Restoring: " + size(r.Written) + " of " + size(r.Bytes))
	})
	if progress.Done(); err != nil {
		return err
	}
	err = report(&f.target, r, func() {
		f.printf("Restored backup %d, taken %s: %s and %s of content.\n", r.Number, localTime(r.Time), count(int(r.Records), "record"), size(r.Bytes))
		if !r.Complete {
			f.printf("It was incomplete. Once it is served, cfs check and cfs host list say what it lacks.\n")
		}
		f.printf("Users and keys are as they were then, so revoke again any that you have revoked since.\nTo serve it, give cfs serve the same store.\n")
	})
	if err == nil && r.Missing > 0 {
		err = fmt.Errorf("backup %d has no sound copy of %s; all else is restored, so serve it and run cfs check --repair", r.Number, count(r.Missing, "block"))
	}
	return err
}
