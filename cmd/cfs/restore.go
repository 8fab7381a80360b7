package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/store/backup"
	"github.com/caravanfs/caravanfs/server"
)

type restoreFlags struct {
	target
	store      storeFlags
	number     uint32
	list       bool
	trustUsers bool
	files      []string
	to         string
}

func restoreCommand() *cobra.Command {
	var f restoreFlags
	cmd := &cobra.Command{
		Use:   "restore FOLDER (--data DIR | --meta URL --blobs URL | --files PATH --to DIR | --list)",
		Short: "Make a server's store from a backup, or get files out of one",
		Long: `Make a server's store from the newest complete backup in a folder, or from --number.

The store must be new or empty: a restore overwrites nothing. One that was cut off
goes on when it is run again. It exits 1 if it has passed over a newer backup, or
lacks any content, and then names the files. Never serve both the old store and the
restored one.

A key may have been revoked since the backup, so all users but administrators stay
suspended until cfs user resume. Caches work with the restored server, and clients
offer it again the newer files that they hold.

--files writes files of the newest backup to a new folder, and needs no server.`,
		Example: `  cfs restore /media/disk/caravan --list
  cfs restore /media/disk/caravan --files main/thesis --to ~/found
  cfs restore /media/disk/caravan --data /srv/caravan
  cfs restore /media/disk/caravan --meta postgres://caravan@db/caravan --blobs s3://caravan`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			f.out = cmd.OutOrStdout()
			switch err := f.check(cmd); {
			case err != nil:
				return err
			case f.list:
				return f.listBackups(args[0])
			case f.to != "":
				return f.restoreFiles(cmd, args[0])
			}
			return f.restore(cmd, args[0])
		},
	}
	f.store.add(cmd)
	cmd.Flags().Uint32Var(&f.number, "number", 0, "restore backup `N`")
	cmd.Flags().BoolVar(&f.list, "list", false, "only list the backups")
	cmd.Flags().BoolVar(&f.trustUsers, "trust-users", false, "suspend no one, as for a planned move")
	cmd.Flags().StringArrayVar(&f.files, "files", nil,
		"get the file or folder at `PATH`, which is [VOLUME[@SNAPSHOT]/]NAME…; may be repeated")
	cmd.Flags().StringVar(&f.to, "to", "", "write those files under the new folder `DIR`")
	cmd.Flags().BoolVar(&f.asJSON, "json", false, "report as JSON")
	return cmd
}

func (f *restoreFlags) check(cmd *cobra.Command) error {
	jobs := []bool{f.store.given(), f.list, f.files != nil || f.to != ""}
	switch {
	case len(slices.DeleteFunc(jobs, func(asked bool) bool { return !asked })) != 1:
		return cli.Usagef("name the new store with --data DIR or with --meta and --blobs, " +
			"or else give --files or --list")
	case (f.files == nil) != (f.to == "") || slices.Contains(f.files, ""):
		return cli.Usagef("name what to get with --files PATH, and a new folder for it with --to DIR")
	case f.trustUsers && !f.store.given():
		return cli.Usagef("--trust-users is for a new store")
	case cmd.Flags().Changed("number") && f.number == 0:
		return cli.Usagef("backups are numbered from 1")
	}
	return nil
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
	backups, unreadable := folder.Backups()
	rows := [][]string{{"NUMBER", "TAKEN", "CONTENT", "COMPLETE"}}
	for _, b := range backups {
		complete := "yes"
		if !b.Complete {
			complete = "no"
		}
		rows = append(rows, []string{strconv.Itoa(b.Number), localTime(b.Time), size(b.Bytes), complete})
	}
	if backups == nil {
		backups = []*backup.Backup{}
	}
	return errors.Join(report(&f.target, backups, func() { f.columns(rows) }), unreadable)
}

func (f *restoreFlags) restore(cmd *cobra.Command, folder string) error {
	dir, options, err := f.store.options(warnings(cmd))
	if err != nil {
		return err
	}
	options.TrustUsers = f.trustUsers
	progress := cli.NewProgress(cmd.ErrOrStderr())
	r, err := server.Restore(cmd.Context(), folder, int(f.number), dir, options, func(r backup.Restored) {
		progress.Update("Restoring: " + size(r.Written) + " of " + size(r.Bytes))
	})
	progress.Done()
	if err != nil {
		return err
	}
	return cmp.Or(report(&f.target, r, func() { f.describe(r) }), shortfallOf(r))
}

func (f *restoreFlags) describe(r backup.Restored) {
	for _, lost := range r.Lost {
		f.printf("MISSING %s\n", cli.Safe(describeFinding(lost)))
	}
	f.printf("Restored backup %d, taken %s: %s and %s of content.\n",
		r.Number, localTime(r.Time), count(int(r.Records), "record"), size(r.Bytes))
	if len(r.Suspended) > 0 {
		f.printf("Suspended %s, whose keys may have been revoked since; cfs user resume lets them in.\n",
			count(len(r.Suspended), "user"))
	}
	if len(r.Administrators) > 1 && !f.trustUsers {
		f.printf("These administrators are let in: %s. If one has been revoked since, serve with --suspend-users.\n",
			cli.Safe(strings.Join(r.Administrators, ", ")))
	}
	f.printf("To serve it, give cfs serve the same store.\n")
}

// shortfallOf says what the folder has had, or should have had, that is not in the restored store.
func shortfallOf(r backup.Restored) error {
	var problems []string
	const wayOut = "all else is restored, so serve it and run cfs check --repair"
	switch {
	case len(r.Lost) > 0:
		problems = append(problems, fmt.Sprintf("backup %d lacks the content of %s, such as %s; %s",
			r.Number, count(len(r.Lost), "file version"), describeFinding(r.Lost[0]), wayOut))
	case r.Missing > 0:
		problems = append(problems, fmt.Sprintf("backup %d has no sound copy of %s; %s",
			r.Number, count(r.Missing, "block"), wayOut))
	case !r.Complete:
		problems = append(problems, fmt.Sprintf("backup %d was incomplete when it was taken; %s", r.Number, wayOut))
	}
	if len(r.PassedOver) > 0 {
		newest := r.PassedOver[len(r.PassedOver)-1]
		problems = append(problems, fmt.Sprintf("backup %d is newer than the restored backup %d, but incomplete; "+
			"serve this store without the newer work, or restore --number %[1]d to another", newest, r.Number))
	}
	if len(problems) == 0 {
		return nil
	}
	return errors.New(strings.Join(problems, "; also, "))
}
