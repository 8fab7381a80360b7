//go:build linux

package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
)

func hostCommand() *cobra.Command {
	return group(&cobra.Command{
		Use:   "host",
		Short: "See and move the content that hosts keep for the server",
		Long: `See and move the content that hosts keep for the server.

On a mobile or stationary volume, the host that writes a file keeps its golden
copy until the server or another host has taken it. See cfs volume policy.`,
	}, hostListCommand(), hostTakeCommand(), hostRetireCommand(), hostLostCommand())
}

func describeGolden(s api.Status) string {
	return count(s.Golden.Files, "file version") + " (" + size(s.Golden.Bytes) + ") that this host keeps"
}

func (t *mountTarget) describeVersion(v api.FileVersion) string {
	if v.Sequence == 0 {
		return t.path(v.Path)
	}
	return fmt.Sprintf("%s as of @%d", t.path(v.Path), v.Sequence)
}

func describeKeeper(k api.Keeper) string {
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
	t := onMount(&cobra.Command{
		Use: "list [PATH]", Short: "List the hosts that have golden copies", Example: "  cfs host list",
	})
	return reports(t, ask(t, control.Keepers), func(keepers []api.Keeper) {
		const none = "The server has all content."
		t.tableOr(none, "HOST\tUSER\tID\tVERSIONS\tSIZE\t", each(keepers, func(k api.Keeper) row {
			return row{k.Host, k.User, k.ID, k.Files, size(k.Bytes), describeKeeper(k)}
		}))
	})
}

func describeKept(s api.Status) string {
	return size(s.Golden.Bytes) + " kept here; " + describeLink(s)
}

func hostTakeCommand() *cobra.Command {
	t := inMount(&cobra.Command{
		Use:   "take HOST",
		Short: "Fetch what only another host has, and keep it here too",
		Long: `Fetch what only another host has, and keep it here too.

That host must be mounted with --share, unless a device here has the files.
Whatever is taken, the volume's other readers can have from this host.`,
		Example: "  cfs host take old-laptop",
		Args:    cobra.ExactArgs(1),
	})
	return reports(t, func() (api.Status, error) {
		t.watch(describeKept)
		return control.TakeFrom(t.ctx, t.mount, t.args[0])
	}, func(s api.Status) { t.printf("There are now %s.\n", describeGolden(s)) })
}

func hostRetireCommand() *cobra.Command {
	t := onMount(&cobra.Command{
		Use:   "retire [PATH]",
		Short: "Move this host's golden copies away, so that its cache can go",
		Long: `Move this host's golden copies away, so that its cache can go.

The server gets them all, except those that a connected host has taken with
cfs host take, and now reads and finds sound. It exits 1 if the server counts
on a copy that is damaged or missing here.`,
		Example: "  cfs host retire && cfs unmount ~/work",
	})
	return reports(t, func() (api.Status, error) {
		t.watch(describeKept)
		return control.Retire(t.ctx, t.mount)
	}, func(api.Status) { t.printf("Nothing is only on this host, until it writes again.\n") })
}

func hostLostCommand() *cobra.Command {
	var dryRun bool
	t := inMount(&cobra.Command{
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
	})
	t.Flags().BoolVar(&dryRun, "dry-run", false,
		"only list what this mount would supply, and what no other host has promised to keep")
	return reports(t, func() (api.Loss, error) {
		return control.GiveUp(t.ctx, t.mount, control.LostHost{Host: t.args[0], DryRun: dryRun})
	}, func(loss api.Loss) { t.describeLoss(loss, dryRun) })
}

func (t *mountTarget) describeLoss(loss api.Loss, dryRun bool) {
	for _, v := range loss.Salvaged {
		t.printf("%s: kept, from this host's cache or devices\n", t.describeVersion(v))
	}
	for _, r := range loss.Reversions {
		if r.Sequence == 0 {
			t.printf("%s: removed\n", t.path(r.Path))
		} else {
			t.printf("%s: back to @%d\n", t.path(r.Path), r.Sequence)
		}
	}
	for _, path := range loss.Abandoned {
		t.printf("%s: a pending change is dropped\n", t.path(path))
	}
	if len(loss.Salvaged)+len(loss.Reversions)+len(loss.Abandoned) == 0 {
		t.printf("No file's newest version is only on that host.\n")
	} else if dryRun {
		t.printf("Nothing has been changed.\n")
	}
}
