//go:build linux

package main

import (
	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/feature/doctor"
)

func doctorCommand() *cobra.Command {
	t := withServerFlags(&cobra.Command{
		Use:   "doctor",
		Short: "Look for the usual faults in this machine's set-up",
		Long: `Look for the usual faults in this machine's set-up, and exit 1 if there is one.

It checks FUSE, the disk under the caches, the remembered keys, your mounts, and
the server that you name or last logged in to. It changes nothing.`,
		Example: "  cfs doctor\n  cfs doctor --server office:7420 --key admin.key",
		Args:    cobra.NoArgs,
	})
	only := t.Flags().String("mount", "", "check only the mount at `MOUNTPOINT`")
	return reports(t, func() ([]doctor.Diagnosis, error) {
		all, faults := doctor.Examine(t.ctx, doctor.Options{Server: t.address, KeyFile: t.keyFile, Mount: *only})
		if faults > 0 {
			return all, shortfallf("found %s", count(faults, "fault"))
		}
		return all, nil
	}, func(all []doctor.Diagnosis) {
		for _, d := range all {
			if d.Problem == "" {
				t.printf("ok     %s\n", d.Subject)
			} else {
				t.printf("FAULT  %s: %s\n", d.Subject, d.Problem)
			}
		}
	})
}
