//go:build linux

package main

import (
	"context"
	"fmt"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus"
)

func snapshotCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "snapshot",
		Short: "Name the volume's state, to read it or go back to it later",
		Long: `Name the volume's state, to read it or go back to it later.

A snapshot takes no time or space to make. It is under .snapshots/NAME at the top
of every mount, though no listing shows that folder, and it mounts as VOLUME@NAME.`,
		Example: "  cfs snapshot create before-upgrade\n  diff -r ~/work/.snapshots/before-upgrade/src ~/work/src",
	}
	cmd.AddCommand(
		onSnapshot("create", "Sync, and name the volume's state", func(ctx context.Context, t *target, c *client.Control, name string) error {
			if err := volume.CheckSnapshotName(name); err != nil {
				return cli.Usagef("%w", err)
			}
			s, err := control.CreateSnapshot(ctx, c, name)
			if err != nil {
				return err
			}
			return report(t, s, func() { t.printf("Made %s.\n", shown(c, s.Path)) })
		}),
		snapshotListCommand(),
		scheduleCommand(),
		onSnapshot("delete", "Take a snapshot's name away", func(ctx context.Context, _ *target, c *client.Control, name string) error {
			return control.DeleteSnapshot(ctx, c, name)
		}),
		onSnapshot("restore", "Make the whole volume as it was then, on every host", func(ctx context.Context, t *target, c *client.Control, name string) error {
			before, err := control.RestoreSnapshot(ctx, c, name)
			if err != nil {
				return err
			}
			return report(t, before, func() {
				t.printf("Restored %s. What it replaced is in %s; to undo, run cfs snapshot restore %s\n", cli.Safe(name), shown(c, before.Path), before.Name)
			})
		}))
	return cmd
}

func onSnapshot(verb, short string, run func(context.Context, *target, *client.Control, string) error) *cobra.Command {
	return aboutMount(&cobra.Command{
		Use: verb + " NAME", Short: short, Example: "  cfs snapshot " + verb + " before-upgrade", Args: cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, t *target, args []string) error {
		c, err := t.find()
		if err != nil {
			return err
		}
		defer showProgress(cmd, c, describeUpload)()
		return run(cmd.Context(), t, c, args[0])
	})
}

func snapshotListCommand() *cobra.Command {
	return onMount(&cobra.Command{
		Use: "list [PATH]", Short: "List the snapshots, oldest first", Example: "  cfs snapshot list",
	}, func(cmd *cobra.Command, t *target, c *client.Control) error {
		snapshots, err := control.Snapshots(cmd.Context(), c)
		if err != nil {
			return err
		}
		return report(t, snapshots, func() {
			if len(snapshots) == 0 {
				t.printf("No snapshots; make one with cfs snapshot create NAME.\n")
				return
			}
			table := tabwriter.NewWriter(t.out, 0, 0, 2, ' ', 0)
			_, _ = fmt.Fprintln(table, "NAME\tSTATE\tMADE")
			for _, s := range snapshots {
				_, _ = fmt.Fprintf(table, "%s\t@%d\t%s\n", cli.Safe(s.Name), s.Sequence, localTime(s.Time))
			}
			_ = table.Flush()
		})
	})
}

func logCommand() *cobra.Command {
	var most uint16
	cmd := aboutMount(&cobra.Command{
		Use:   "log PATH",
		Short: "List a file's versions, newest first, each with a path to read it by",
		Long: `List a file's versions, newest first, each with a path to read it by.

It also works for a file that has been deleted. Changes that are still pending are not in it.`,
		Example: "  cfs log notes.txt",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, t *target, args []string) error {
		c, path, err := t.locate(args[0])
		if err != nil {
			return err
		}
		versions, err := control.Versions(cmd.Context(), c, control.VersionQuery{Path: path, Most: int(most)})
		if err != nil {
			return fmt.Errorf("%s: %w", args[0], err)
		} else if len(versions) == 0 {
			return fmt.Errorf("%s: the volume has never had it; if it is new, run cfs sync", args[0])
		}
		return report(t, versions, func() { describeVersions(t, c, versions) })
	})
	cmd.Flags().Uint16VarP(&most, "max-count", "n", 100, "list at most `N` versions")
	return cmd
}

func describeVersions(t *target, c *client.Control, versions []venus.Version) {
	table := tabwriter.NewWriter(t.out, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "STATE\tMODIFIED\tSIZE\tPATH")
	for _, v := range versions {
		if v.Path == "" {
			_, _ = fmt.Fprintf(table, "@%d\t\t\t(deleted or moved away)\n", v.Sequence)
		} else {
			_, _ = fmt.Fprintf(table, "@%d\t%s\t%s\t%s\n", v.Sequence, localTime(v.Mtime), size(v.Size), shown(c, v.Path))
		}
	}
	_ = table.Flush()
}
