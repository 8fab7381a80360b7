package main

import "github.com/spf13/cobra"

func geoplexCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "geoplex", Short: "Let several servers protect each other against the loss of whole sites"}
	cmd.AddCommand(geoplexPlanCommand())
	return cmd
}
