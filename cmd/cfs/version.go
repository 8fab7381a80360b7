package main

import (
	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
)

func versionCommand() *cobra.Command {
	t := new(target)
	cmd := &cobra.Command{
		Use: "version", Short: "Say which version this is", Example: "  cfs version --json", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			t.out = cmd.OutOrStdout()
			b := cli.ThisBuild()
			return report(t, b, func() { t.printf("CaravanFS %s, built with %s for %s/%s\n", b.Version, b.Go, b.OS, b.Arch) })
		},
	}
	cmd.Flags().BoolVar(&t.asJSON, "json", false, "report as JSON")
	return cmd
}
