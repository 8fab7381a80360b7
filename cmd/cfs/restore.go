package main

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/backup"
	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/server"
)

type restoreFlags struct {
	target
	data   string
	number uint32
	list   bool
}

func restoreCommand() *cobra.Command {
	var f restoreFlags
	cmd := &cobra.Command{
		Use:   "restore FOLDER --data DIR",
		Short: "Make a server's store from a backup",
		Long: `Make a server's store from the newest backup in a folder, or from --number.

The store must be new or empty: a restore overwrites nothing. One that was cut off
goes on when it is run again. Keys and caches work with the restored server, and
clients offer it again the newer files that they hold. Never serve both the old
store and the restored one.`,
		Example: "  cfs restore /media/disk/caravan --list\n  cfs restore /media/disk/caravan --data /srv/caravan",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if f.out = cmd.OutOrStdout(); f.list == (f.data != "") {
				return cli.Usagef("name the new server's folder with --data DIR, or else give --list")
			} else if cmd.Flags().Changed("number") && f.number == 0 {
				return cli.Usagef("backups are numbered from 1")
			}
			folder, err := backup.Open(args[0], false)
			if err != nil {
				return err
			}
			defer func() { err = errors.Join(err, folder.Close()) }()
			if f.list {
				return f.listBackups(folder)
			}
			return f.restore(cmd, folder)
		},
	}
	cmd.Flags().StringVar(&f.data, "data", "", "restore into `DIR`")
	cmd.Flags().Uint32Var(&f.number, "number", 0, "restore backup `N` (default: the newest)")
	cmd.Flags().BoolVar(&f.list, "list", false, "only list the backups")
	cmd.Flags().BoolVar(&f.asJSON, "json", false, "report as JSON")
	return cmd
}

func (f *restoreFlags) listBackups(folder *backup.Folder) error {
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

func (f *restoreFlags) restore(cmd *cobra.Command, folder *backup.Folder) error {
	b, err := folder.Backup(int(f.number))
	if err != nil {
		return err
	}
	progress := cli.NewProgress(cmd.ErrOrStderr())
	r, err := server.Restore(cmd.Context(), folder, b, f.data, server.Options{}, func(r backup.Restored) {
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
		f.printf("Users and keys are as they were then, so revoke again any that you have revoked since. To serve it:\n  cfs serve --data %s\n", quoted(f.data))
	})
	if err == nil && r.Missing > 0 {
		err = fmt.Errorf("backup %d has no sound copy of %s; all else is restored, so serve it and run cfs check --repair", r.Number, count(r.Missing, "block"))
	}
	return err
}
