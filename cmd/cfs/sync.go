//go:build linux

package main

import (
	"context"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/venus"
)

func syncCommand() *cobra.Command {
	var timeout time.Duration
	cmd := onMount(&cobra.Command{
		Use:     "sync [PATH]",
		Aliases: []string{"forcereintegrate", "fr"},
		Short:   "Wait until the server has all your work, and you have all of its changes",
		Long: `Wait until the server has all your work, and you have all of its changes.

Without --timeout it takes as long as the upload does, but fails once the server
has been out of reach for 15 seconds. On a stationary volume the server gets
only the names: see cfs host.`,
		Example: "  cfs sync --timeout 10m && poweroff",
	}, func(cmd *cobra.Command, t *target, c *client.Control) error {
		stop := showProgress(cmd, c, describeUpload)
		status, err := c.Sync(cmd.Context(), timeout)
		if stop(); err != nil && status.Pending > 0 {
			return fmt.Errorf("%s: %w (%s still pending, kept in the cache)", c.MountPoint(), err, count(status.Pending, "change"))
		} else if err != nil {
			return err
		}
		return report(t, status, func() {
			if status.Golden.Files > 0 {
				t.printf("The server has only the names of %s; cfs host retire gives it the content.\n", describeGolden(status))
			}
			if status.Lacking.Files > 0 {
				t.printf("Damaged or missing here: %s; see cfs status.\n", count(status.Lacking.Files, "file version"))
			}
			if status.Conflicts > 0 {
				t.printf("In sync, with %s to settle; see cfs conflicts.\n", count(status.Conflicts, "conflict"))
			} else if status.Golden.Files == 0 && term.IsTerminal(int(os.Stdout.Fd())) {
				t.printf("In sync.\n")
			}
		})
	})
	cmd.Flags().Var((*durationFlag)(&timeout), "timeout", "keep trying for `DURATION`, such as 30s or 10m, and then fail")
	return cmd
}

func describeUpload(s venus.Status) string {
	return fmt.Sprintf("%s (%s) to go; %s", count(s.Pending, "change"), size(s.PendingBytes), describeLink(s))
}

// showProgress keeps a line about the mount on a terminal until stop is called.
func showProgress(cmd *cobra.Command, c *client.Control, describe func(venus.Status) string) (stop func()) {
	ctx, cancel := context.WithCancel(cmd.Context())
	progress := cli.NewProgress(cmd.ErrOrStderr())
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(time.Second):
			}
			if status, err := control.Status(ctx, c); err == nil {
				progress.Update(describe(status))
			}
		}
	})
	return func() {
		cancel()
		watcher.Wait()
		progress.Done()
	}
}
