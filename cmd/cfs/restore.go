package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/store/backup"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/server"
)

type restorer struct {
	*target
	store      storeFlags
	number     uint32
	list       bool
	trustUsers bool
	files      []string
	to         string
}

func restoreCommand() *cobra.Command {
	t := &restorer{target: newTarget(&cobra.Command{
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
	})}
	t.store.add(t.Command)
	t.Flags().Uint32Var(&t.number, "number", 0, "restore backup `N`")
	t.Flags().BoolVar(&t.list, "list", false, "only list the backups")
	t.Flags().BoolVar(&t.trustUsers, "trust-users", false, "suspend no one, as for a planned move")
	t.Flags().StringArrayVar(&t.files, "files", nil,
		"get the file or folder at `PATH`, which is [VOLUME[@SNAPSHOT]/]NAME…; may be repeated")
	t.Flags().StringVar(&t.to, "to", "", "write those files under the new folder `DIR`")
	reportList := reporter(t, t.describeBackups)
	reportFiles := reporter(t, t.describeFiles)
	reportStore := reporter(t, t.describe)
	return t.does(func() error {
		switch err := t.check(); {
		case err != nil:
			return err
		case t.list:
			return reportList(listBackups(t.args[0]))
		case t.to != "":
			return reportFiles(t.restoreFiles(t.args[0]))
		}
		return reportStore(t.restore(t.args[0]))
	})
}

func (t *restorer) check() error {
	jobs := []bool{t.store.given(), t.list, t.files != nil || t.to != ""}
	switch {
	case len(slices.DeleteFunc(jobs, func(asked bool) bool { return !asked })) != 1:
		return cli.Usagef("name the new store with --data DIR or with --meta and --blobs, " +
			"or else give --files or --list")
	case (t.files == nil) != (t.to == "") || slices.Contains(t.files, ""):
		return cli.Usagef("name what to get with --files PATH, and a new folder for it with --to DIR")
	case t.trustUsers && !t.store.given():
		return cli.Usagef("--trust-users is for a new store")
	case t.Flags().Changed("number") && t.number == 0:
		return cli.Usagef("backups are numbered from 1")
	}
	return nil
}

func listBackups(dir string) ([]*backup.Backup, error) {
	folder, err := backup.Open(dir, false)
	if err != nil {
		return nil, err
	}
	defer func() { _ = folder.Close() }() // nothing was written
	backups, unreadable := folder.Backups()
	return append([]*backup.Backup{}, backups...), afterReport(unreadable)
}

func (t *restorer) describeBackups(backups []*backup.Backup) {
	t.table("NUMBER\tTAKEN\tCONTENT\tCOMPLETE", each(backups, func(b *backup.Backup) row {
		complete := "yes"
		if !b.Complete {
			complete = "no"
		}
		return row{b.Number, localTime(b.Time), size(b.Bytes), complete}
	}))
}

type restoredFiles struct {
	// Backup is the one that the files are from.
	Backup backup.Backup `json:"backup"`
	Items  int64         `json:"items"`
	Bytes  int64         `json:"bytes"`
	// Plain counts the items that lack a device node, a set-id bit or an extended attribute.
	Plain int64 `json:"plain"`
	// Lost names what could not be written. None of it is left in part.
	Lost []check.Finding `json:"lost"`
}

func (t *restorer) describeFiles(r restoredFiles) {
	t.listMissing(r.Lost)
	t.printf("Wrote %s, %s to %s from backup %d, taken %s.\n",
		count(r.Items, "item"), size(r.Bytes), t.to, r.Backup.Number, localTime(r.Backup.Time))
	t.mention("Left out the device nodes, set-id bits or extended attributes of %s.", int(r.Plain), "item")
}

func (t *restorer) restore(folder string) (backup.Restored, error) {
	dir, options, err := t.store.options(t.warnings())
	if err != nil {
		return backup.Restored{}, err
	}
	options.TrustUsers = t.trustUsers
	r, err := server.Restore(t.ctx, folder, int(t.number), dir, options, func(r backup.Restored) {
		t.progress.Update("Restoring: " + size(r.Written) + " of " + size(r.Bytes))
	})
	return r, cmp.Or(err, shortfallOf(r))
}

func (t *restorer) describe(r backup.Restored) {
	t.listMissing(r.Lost)
	t.printf("Restored backup %d, taken %s: %s and %s of content.\n",
		r.Number, localTime(r.Time), count(r.Records, "record"), size(r.Bytes))
	t.mention("Suspended %s, whose keys may have been revoked since; cfs user resume lets them in.",
		len(r.Suspended), "user")
	if len(r.Administrators) > 1 && !t.trustUsers {
		t.printf("These administrators are let in: %s. If one has been revoked since, serve with --suspend-users.\n",
			strings.Join(r.Administrators, ", "))
	}
	t.printf("To serve it, give cfs serve the same store.\n")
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
	return shortfallf("%s", strings.Join(problems, "; also, "))
}
