package main

import (
	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

type grant struct {
	User  string    `json:"user"`
	Right rpc.Right `json:"right"`
	// Administrator says that the right comes from administering the server.
	Administrator bool `json:"administrator,omitempty"`
}

func aclCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "acl", Short: "Say who may do what with a volume"}
	cmd.AddCommand(aclSetCommand(), aclListCommand())
	return cmd
}

func aclSetCommand() *cobra.Command {
	var right rpc.Right
	return aboutServer(&cobra.Command{
		Use:   "set VOLUME USER list|read|write|admin|none",
		Short: "Replace a user's right to a volume, also for open mounts",
		Long: `Replace a user's right to a volume, also for open mounts. Each includes those above it:

  list   see names, sizes and times, but open no file
  read   read files and their past
  write  change files, and make and delete snapshots
  admin  set the volume's rights and policy`,
		Example: "  cfs acl set main ana write",
		Args:    cobra.ExactArgs(3),
		PreRunE: func(_ *cobra.Command, args []string) error {
			if err := right.UnmarshalText([]byte(args[2])); err != nil {
				return cli.Usagef("%w", err)
			}
			return nil
		},
	}, func(cmd *cobra.Command, t *serverTarget, args []string) error {
		if _, err := t.accounts().SetRight(cmd.Context(), &pb.SetRightRequest{Volume: args[0], User: args[1], Right: pb.Right(right)}); err != nil {
			return err
		}
		return report(t.target, grant{User: args[1], Right: right}, func() {
			t.printf("The right of %s to %s is now %v.\n", cli.Safe(args[1]), cli.Safe(args[0]), right)
		})
	})
}

func aclListCommand() *cobra.Command {
	return aboutServer(&cobra.Command{Use: "list VOLUME", Short: "List the rights to a volume", Example: "  cfs acl list main", Args: cobra.ExactArgs(1)},
		func(cmd *cobra.Command, t *serverTarget, args []string) error {
			messages, err := receiveAll(t.accounts().ListRights(cmd.Context(), &pb.ListRightsRequest{Volume: args[0]}))
			if err != nil {
				return err
			}
			grants, rows := []grant{}, [][]string{{"USER", "RIGHT"}}
			for _, m := range messages {
				g := grant{m.User, rpc.Right(m.Right), m.Administrator}
				right := g.Right.String()
				if g.Administrator {
					right += " (of the server)"
				}
				grants, rows = append(grants, g), append(rows, []string{g.User, right})
			}
			return report(t.target, grants, func() { t.columns(rows) })
		})
}
