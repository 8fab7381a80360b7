//go:build linux

package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/venus"
)

func hostCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "host",
		Short: "See and move the content that hosts keep for the server",
		Long: `See and move the content that hosts keep for the server.

On a mobile or stationary volume, the host that writes a file keeps its golden
copy until the server or another host has taken it. See cfs volume policy.`,
	}
	cmd.AddCommand(hostListCommand(), hostTakeCommand(), hostRetireCommand(), hostLostCommand())
	return cmd
}

func describeGolden(s venus.Status) string {
	return count(int(s.Golden.Files), "file version") + " (" + size(s.Golden.Bytes) + ") that this host keeps"
}

func describeVersion(c *client.Control, v venus.FileVersion) string {
	if v.Sequence == 0 {
		return shown(c, v.Path)
	}
	return fmt.Sprintf("%s as of @%d", shown(c, v.Path), v.Sequence)
}

// describeLack returns the lines of cfs status.
func describeLack(c *client.Control, lack venus.Lack) []string {
	const most = 20
	if lack.Files == 0 {
		return nil
	}
	lines := []string{count(lack.Files, "file version") + " that this host keeps: damaged or missing; " +
		"mount a newer copy of the cache, or run cfs check --repair"}
	for _, v := range lack.Versions[:min(most, len(lack.Versions))] {
		lines = append(lines, describeVersion(c, v))
	}
	return lines
}

func describeKeeper(k venus.Keeper) string {
	var remarks []string
	if k.Lost {
		remarks = append(remarks, "lost")
	} else if k.This {
		remarks = append(remarks, "this mount")
	}
	if k.Lacking > 0 {
		remarks = append(remarks, fmt.Sprintf("%d damaged or missing", k.Lacking))
	}
	return strings.Join(remarks, "; ")
}

func hostListCommand() *cobra.Command {
	return onMount(&cobra.Command{
		Use: "list [PATH]", Short: "List the hosts that have golden copies", Example: "  cfs host list",
	}, func(cmd *cobra.Command, t *target, c *client.Control) error {
		keepers, err := control.Keepers(cmd.Context(), c)
		if err != nil {
			return err
		}
		return report(t, keepers, func() {
			if len(keepers) == 0 {
				t.printf("The server has all content.\n")
				return
			}
			rows := [][]string{{"HOST", "USER", "ID", "VERSIONS", "SIZE"}}
			for _, k := range keepers {
				row := []string{k.Host, k.User, k.ID, fmt.Sprint(k.Files), size(k.Bytes), describeKeeper(k)}
				rows = append(rows, row)
			}
			t.columns(rows)
		})
	})
}

func describeKept(s venus.Status) string {
	return size(s.Golden.Bytes) + " kept here; " + describeLink(s)
}

func hostTakeCommand() *cobra.Command {
	return aboutMount(&cobra.Command{
		Use:   "take HOST",
		Short: "Fetch what only another host has, and keep it here too",
		Long: `Fetch what only another host has, and keep it here too.

That host must be mounted with --share, unless a device here has the files.
Whatever is taken, the volume's other readers can have from this host.`,
		Example: "  cfs host take old-laptop",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, t *target, args []string) error {
		c, err := t.find()
		if err != nil {
			return err
		}
		stop := showProgress(cmd, c, describeKept)
		status, err := control.TakeFrom(cmd.Context(), c, args[0])
		if stop(); err != nil {
			return err
		}
		return report(t, status, func() { t.printf("There are now %s.\n", describeGolden(status)) })
	})
}

func hostRetireCommand() *cobra.Command {
	return onMount(&cobra.Command{
		Use:   "retire [PATH]",
		Short: "Move this host's golden copies away, so that its cache can go",
		Long: `Move this host's golden copies away, so that its cache can go.

The server gets them all, except those that a connected host has taken with
cfs host take, and now reads and finds sound. It exits 1 if the server counts
on a copy that is damaged or missing here.`,
		Example: "  cfs host retire && cfs unmount ~/work",
	}, func(cmd *cobra.Command, t *target, c *client.Control) error {
		stop := showProgress(cmd, c, describeKept)
		status, err := control.Retire(cmd.Context(), c)
		if stop(); err != nil {
			return err
		}
		return report(t, status, func() { t.printf("Nothing is only on this host, until it writes again.\n") })
	})
}

func hostLostCommand() *cobra.Command {
	var dryRun bool
	cmd := aboutMount(&cobra.Command{
		Use:   "lost HOST",
		Short: "Give up a host, and take its files back to versions that can be had",
		Long: `Give up a host, and take its files back to versions that can be had.

First the server gets whatever this mount's devices and the connected hosts
have of its files. A host can name any file by its hash, so if a device has
private files, read the list from --dry-run first. The command is refused while
an included device is unplugged.

A file with no other version is removed. If the host turns up, mount it again:
its files come back, and any that others have changed since become conflicts.`,
		Example: "  cfs host lost old-laptop --dry-run",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, t *target, args []string) error {
		c, err := t.find()
		if err != nil {
			return err
		}
		loss, err := control.GiveUp(cmd.Context(), c, control.LostHost{Host: args[0], DryRun: dryRun})
		if err != nil {
			return err
		}
		return report(t, loss, func() { describeLoss(t, c, loss, dryRun) })
	})
	cmd.Flags().BoolVar(&dryRun, "dry-run", false,
		"only list what this mount would supply, and what no other host has promised to keep")
	return cmd
}

func describeLoss(t *target, c *client.Control, loss venus.Loss, dryRun bool) {
	for _, v := range loss.Salvaged {
		t.printf("%s: kept, from this host's cache or devices\n", describeVersion(c, v))
	}
	for _, r := range loss.Reversions {
		if r.Sequence == 0 {
			t.printf("%s: removed\n", shown(c, r.Path))
		} else {
			t.printf("%s: back to @%d\n", shown(c, r.Path), r.Sequence)
		}
	}
	for _, path := range loss.Abandoned {
		t.printf("%s: a pending change is dropped\n", shown(c, path))
	}
	if len(loss.Salvaged)+len(loss.Reversions)+len(loss.Abandoned) == 0 {
		t.printf("No file's newest version is only on that host.\n")
	} else if dryRun {
		t.printf("Nothing has been changed.\n")
	}
}
