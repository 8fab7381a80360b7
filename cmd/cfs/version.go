package main

import (
	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
)

func versionCommand() *cobra.Command {
	t := newTarget(&cobra.Command{
		Use: "version", Short: "Say which version this is", Example: "  cfs version --json", Args: cobra.NoArgs,
	})
	return reports(t, func() (cli.Build, error) { return cli.ThisBuild(), nil }, func(b cli.Build) {
		t.printf("CaravanFS %s, built with %s for %s/%s\n", b.Version, b.Go, b.OS, b.Arch)
	})
}
