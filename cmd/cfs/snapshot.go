//go:build linux

package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

func snapshotCommand() *cobra.Command {
	return group(&cobra.Command{
		Use:   "snapshot",
		Short: "Name the volume's state, to read it or go back to it later",
		Long: `Name the volume's state, to read it or go back to it later.

A snapshot takes no time or space to make. It is under .snapshots/NAME at the top
of every mount, though no listing shows that folder, and it mounts as VOLUME@NAME.`,
		Example: "  cfs snapshot create before-upgrade\n  diff -r ~/work/.snapshots/before-upgrade/src ~/work/src",
	}, snapshotCreateCommand(), snapshotListCommand(), scheduleCommand(), snapshotDeleteCommand(),
		snapshotRestoreCommand())
}

func onSnapshot(verb, short string) *mountTarget {
	return inMount(&cobra.Command{
		Use:     verb + " NAME",
		Short:   short,
		Example: "  cfs snapshot " + verb + " before-upgrade",
		Args:    cobra.ExactArgs(1),
	})
}

func snapshotCreateCommand() *cobra.Command {
	t := onSnapshot("create", "Sync, and name the volume's state")
	return reports(t, func() (api.Snapshot, error) {
		if err := volume.CheckSnapshotName(t.args[0]); err != nil {
			return api.Snapshot{}, cli.Usage(err)
		}
		t.watch(t.describeUpload)
		return control.CreateSnapshot(t.ctx, t.mount, t.args[0])
	}, func(s api.Snapshot) { t.printf("Made %s.\n", t.path(s.Path)) })
}

func snapshotDeleteCommand() *cobra.Command {
	t := onSnapshot("delete", "Take a snapshot's name away")
	return t.does(func() error {
		t.watch(t.describeUpload)
		return control.DeleteSnapshot(t.ctx, t.mount, t.args[0])
	})
}

func snapshotRestoreCommand() *cobra.Command {
	t := onSnapshot("restore", "Make the whole volume as it was then, on every host")
	return reports(t, func() (api.Snapshot, error) {
		t.watch(t.describeUpload)
		return control.RestoreSnapshot(t.ctx, t.mount, t.args[0])
	}, func(before api.Snapshot) {
		t.printf("Restored %s. What it replaced is in %s; to undo, run cfs snapshot restore %s\n",
			t.args[0], t.path(before.Path), before.Name)
	})
}

func snapshotListCommand() *cobra.Command {
	t := onMount(&cobra.Command{
		Use: "list [PATH]", Short: "List the snapshots, oldest first", Example: "  cfs snapshot list",
	})
	return reports(t, ask(t, control.Snapshots), func(snapshots []api.Snapshot) {
		const none = "No snapshots; make one with cfs snapshot create NAME."
		t.tableOr(none, "NAME\tSTATE\tMADE", each(snapshots, func(s api.Snapshot) row {
			return row{s.Name, fmt.Sprint("@", s.Sequence), localTime(s.Time)}
		}))
	})
}

func logCommand() *cobra.Command {
	var most uint16
	t := aboutMount(&cobra.Command{
		Use:   "log PATH",
		Short: "List a file's versions, newest first, each with a path to read it by",
		Long: `List a file's versions, newest first, each with a path to read it by.

It also works for a file that has been deleted. Changes that are still pending are not in it.`,
		Example: "  cfs log notes.txt",
		Args:    cobra.ExactArgs(1),
	})
	t.Flags().Uint16VarP(&most, "max-count", "n", 100, "list at most `N` versions")
	return reports(t, func() ([]api.Version, error) {
		path, err := t.locate(t.args[0])
		if err != nil {
			return nil, err
		}
		versions, err := control.Versions(t.ctx, t.mount, control.VersionQuery{Path: path, Most: int(most)})
		if err == nil && len(versions) == 0 {
			err = errors.New("the volume has never had it; if it is new, run cfs sync")
		}
		return versions, about(t.args[0], err)
	}, func(versions []api.Version) {
		t.table("STATE\tMODIFIED\tSIZE\tPATH", each(versions, func(v api.Version) row {
			if v.Path == "" {
				return row{fmt.Sprint("@", v.Sequence), "", "", "(deleted or moved away)"}
			}
			return row{fmt.Sprint("@", v.Sequence), localTime(v.Mtime), size(v.Size), t.path(v.Path)}
		}))
	})
}
