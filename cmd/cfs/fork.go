//go:build linux

package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/venus"
)

// A followFlag is "manual" or a duration.
type followFlag time.Duration

func (f *followFlag) Type() string   { return "duration" }
func (f *followFlag) String() string { return "" }

func (f *followFlag) Set(text string) error {
	if text == "manual" {
		*f = followFlag(venus.FollowManually)
	} else if (*durationFlag)(f).Set(text) != nil {
		return errors.New(`write "manual", or a duration such as 30s or 10m`)
	}
	return nil
}

func refreshCommand() *cobra.Command {
	var wait bool
	cmd := onMount(&cobra.Command{
		Use: "refresh [PATH]", Short: "Show the volume's newest state, on a mount with --follow",
		Long: `Show the volume's newest state, on a mount with --follow.

It returns after one round trip. Programs that use the mount then wait until the
changed names have arrived. With --wait, this command waits instead of them.`,
		Example: "  cfs refresh",
	}, func(cmd *cobra.Command, t *target, c *client.Control) error {
		status, err := control.Refresh(cmd.Context(), c, wait)
		if err != nil {
			return err
		}
		return report(t, status, func() {})
	})
	cmd.Flags().BoolVar(&wait, "wait", false, "return only once the changed names have arrived")
	return cmd
}

func forkCommand() *cobra.Command {
	return aboutMount(&cobra.Command{
		Use:   "fork [SNAPSHOT]",
		Short: "Isolate this host until cfs merge",
		Long: `Isolate this host until cfs merge: it sees no one's changes, and no one sees its own.

It starts from the snapshot, or else from the newest state in reach. Files are
still fetched as they are needed. Until the merge, your changes are only on this host.`,
		Example: "  cfs fork && make && cfs merge --dry-run",
		Args:    cobra.MaximumNArgs(1),
	}, func(cmd *cobra.Command, t *target, args []string) error {
		c, err := t.find()
		if err != nil {
			return err
		}
		stop := showProgress(cmd, c, describeUpload)
		status, err := control.Fork(cmd.Context(), c, append(args, "")[0])
		if stop(); err != nil {
			return err
		}
		return report(t, status, func() {
			t.printf("Forked from %s. Changes go neither way until cfs merge.\n", shown(c, fmt.Sprint(".snapshots/@", status.Sequence)))
		})
	})
}

func mergeCommand() *cobra.Command {
	var dryRun bool
	cmd := onMount(&cobra.Command{
		Use: "merge [PATH]", Short: "End a fork: send your changes, and show everyone else's", Example: "  cfs merge --dry-run\n  cfs merge",
	}, func(cmd *cobra.Command, t *target, c *client.Control) error {
		if dryRun {
			clashes, err := control.Clashes(cmd.Context(), c)
			if err != nil {
				return err
			}
			return report(t, clashes, func() { describeClashes(t, c, clashes) })
		}
		stop := showProgress(cmd, c, describeUpload)
		status, err := control.Merge(cmd.Context(), c)
		if stop(); err != nil {
			return err
		}
		return report(t, status, func() {
			if t.printf("Merged.\n"); status.Conflicts > 0 {
				t.printf("The volume has %s to settle; see cfs conflicts.\n", count(status.Conflicts, "conflict"))
			}
		})
	})
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "only list the conflicts that it would make")
	return cmd
}

func describeClashes(t *target, c *client.Control, clashes []venus.Clash) {
	side := func(path string) string {
		if path == "" {
			return "(none)"
		}
		return shown(c, path)
	}
	for _, clash := range clashes {
		t.printf("%s\n  base:   %s\n  mine:   %s\n  theirs: %s\n", shown(c, clash.Path), side(clash.Base), side(clash.Mine), side(clash.Theirs))
	}
	if len(clashes) == 0 {
		t.printf("A merge would make no conflicts.\n")
	} else {
		t.printf("A merge would keep both sides of %s.\n", count(len(clashes), "conflict"))
	}
}
