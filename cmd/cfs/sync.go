//go:build linux

package main

import (
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
)

func syncCommand() *cobra.Command {
	var timeout time.Duration
	t := onMount(&cobra.Command{
		Use:     "sync [PATH]",
		Aliases: []string{"forcereintegrate", "fr"},
		Short:   "Wait until the server has all your work, and you have all of its changes",
		Long: `Wait until the server has all your work, and you have all of its changes.

Without --timeout it takes as long as the upload does, but fails once the server
has been out of reach for 15 seconds. On a stationary volume the server gets
only the names: see cfs host.`,
		Example: "  cfs sync --timeout 10m && poweroff",
	})
	t.Flags().Var((*durationFlag)(&timeout), "timeout",
		"keep trying for `DURATION`, such as 30s or 10m, and then fail")
	return reports(t, func() (api.Status, error) {
		t.watch(t.describeUpload)
		s, err := t.mount.Sync(t.ctx, timeout)
		if err != nil && s.Pending > 0 {
			err = fmt.Errorf("%s: %w (%s still pending, kept in the cache)",
				t.path(""), err, count(s.Pending, "change"))
		}
		return s, err
	}, func(s api.Status) {
		if s.Golden.Files > 0 {
			t.printf("The server has only the names of %s; cfs host retire gives it the content.\n", describeGolden(s))
		}
		t.mention("Damaged or missing here: %s; see cfs status.", s.Lacking.Files, "file version")
		t.mention("In sync, with %s to settle; see cfs conflicts.", s.Conflicts, "conflict")
		if s.Conflicts == 0 && s.Golden.Files == 0 && isTerminal(os.Stdout) {
			t.printf("In sync.\n")
		}
	})
}

func (t *mountTarget) describeUpload(s api.Status) string {
	all, err := control.Transfers(t.ctx, t.mount)
	if err != nil || all.Up.Count == 0 {
		all.Up.BytesLeft = s.PendingBytes
	}
	return fmt.Sprintf("%s, %s; %s", count(s.Pending, "change"), describeFlow(all.Up), describeLink(s))
}
