//go:build linux

package main

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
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
	t := onMount(&cobra.Command{
		Use:   "refresh [PATH]",
		Short: "Show the volume's newest state, on a mount with --follow",
		Long: `Show the volume's newest state, on a mount with --follow.

It returns after one round trip. Programs that use the mount then wait until the
changed names have arrived. With --wait, this command waits instead of them.`,
		Example: "  cfs refresh",
	})
	t.Flags().BoolVar(&wait, "wait", false, "return only once the changed names have arrived")
	return reports(t, func() (api.Status, error) { return control.Refresh(t.ctx, t.mount, wait) }, nil)
}

func forkCommand() *cobra.Command {
	t := inMount(&cobra.Command{
		Use:   "fork [SNAPSHOT]",
		Short: "Isolate this host until cfs merge",
		Long: `Isolate this host until cfs merge: it sees no one's changes, and no one sees its own.

It starts from the snapshot, or else from the newest state in reach. Files are
still fetched as they are needed. Until the merge, your changes are only on this host.`,
		Example: "  cfs fork && make && cfs merge --dry-run",
		Args:    cobra.MaximumNArgs(1),
	})
	return reports(t, func() (api.Status, error) {
		t.watch(t.describeUpload)
		return control.Fork(t.ctx, t.mount, cmp.Or(t.args...))
	}, func(s api.Status) {
		t.printf("Forked from %s. Changes go neither way until cfs merge.\n",
			t.path(fmt.Sprint(".snapshots/@", s.Sequence)))
	})
}

func mergeCommand() *cobra.Command {
	var dryRun bool
	t := onMount(&cobra.Command{
		Use:     "merge [PATH]",
		Short:   "End a fork: send your changes, and show everyone else's",
		Example: "  cfs merge --dry-run\n  cfs merge",
	})
	t.Flags().BoolVar(&dryRun, "dry-run", false, "only list the conflicts that it would make")
	reportClashes := reporter(t, t.describeClashes)
	reportMerge := reporter(t, func(s api.Status) {
		t.printf("Merged.\n")
		t.mention("The volume has %s to settle; see cfs conflicts.", s.Conflicts, "conflict")
	})
	return t.does(func() error {
		if dryRun {
			return reportClashes(control.Clashes(t.ctx, t.mount))
		}
		t.watch(t.describeUpload)
		return reportMerge(control.Merge(t.ctx, t.mount))
	})
}

func (t *mountTarget) describeClashes(clashes []api.Clash) {
	side := func(path string) string {
		if path == "" {
			return "(none)"
		}
		return t.path(path)
	}
	for _, clash := range clashes {
		t.printf("%s\n  base:   %s\n  mine:   %s\n  theirs: %s\n",
			t.path(clash.Path), side(clash.Base), side(clash.Mine), side(clash.Theirs))
	}
	if len(clashes) == 0 {
		t.printf("A merge would make no conflicts.\n")
	} else {
		t.printf("A merge would keep both sides of %s.\n", count(len(clashes), "conflict"))
	}
}
