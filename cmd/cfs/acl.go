package main

import (
	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

type grant struct {
	User  string       `json:"user"`
	Right access.Right `json:"right"`
	// Administrator says that the right comes from administering the server.
	Administrator bool `json:"administrator,omitempty"`
}

func aclCommand() *cobra.Command {
	return group(&cobra.Command{Use: "acl", Short: "Say who may do what with a volume"},
		aclSetCommand(), aclListCommand())
}

func aclSetCommand() *cobra.Command {
	var right access.Right
	t := aboutServer(&cobra.Command{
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
			return cli.Usage(right.UnmarshalText([]byte(args[2])))
		},
	})
	return reports(t, func() (grant, error) {
		request := &pb.SetRightRequest{Volume: t.args[0], User: t.args[1], Right: pb.Right(right)}
		_, err := t.accounts().SetRight(t.ctx, request)
		return grant{User: request.User, Right: right}, err
	}, func(g grant) { t.printf("The right of %s to %s is now %v.\n", g.User, t.args[0], g.Right) })
}

func aclListCommand() *cobra.Command {
	t := aboutServer(&cobra.Command{
		Use:     "list VOLUME",
		Short:   "List the rights to a volume",
		Example: "  cfs acl list main",
		Args:    cobra.ExactArgs(1),
	})
	return reports(t, func() ([]grant, error) {
		messages, err := receiveAll(t.accounts().ListRights(t.ctx, &pb.ListRightsRequest{Volume: t.args[0]}))
		return each(messages, func(m *pb.Grant) grant {
			return grant{m.User, access.Right(m.Right), m.Administrator}
		}), err
	}, func(grants []grant) {
		t.table("USER\tRIGHT", each(grants, func(g grant) row {
			if g.Administrator {
				return row{g.User, g.Right.String() + " (of the server)"}
			}
			return row{g.User, g.Right}
		}))
	})
}
