package main

import (
	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

type volumePolicy struct {
	Volume string `json:"volume"`
	Policy string `json:"policy"`
	// Hosts counts those that have golden copies.
	Hosts int `json:"hosts"`
}

func volumePolicyCommand() *cobra.Command {
	var wanted volume.Policy
	cmd := aboutServer(&cobra.Command{
		Use:   "policy VOLUME [shared|mobile|stationary]",
		Short: "Show or set where a volume's new content goes",
		Long: `Show or set where a volume's new content goes.

  shared      to the server, before its name is committed (the default)
  mobile      after its name, to the server and to every host
  stationary  nowhere: other hosts read it from the one that wrote it`,
		Example: "  cfs volume policy photos stationary",
		Args:    cobra.RangeArgs(1, 2),
	}, func(cmd *cobra.Command, t *serverTarget, args []string) error {
		keepers := pb.NewKeepersClient(t.conn)
		if len(args) == 2 {
			if _, err := keepers.SetPolicy(cmd.Context(), &pb.SetPolicyRequest{Volume: args[0], Policy: pb.Policy(wanted)}); err != nil {
				return err
			}
		}
		list, err := keepers.ListKeepers(cmd.Context(), &pb.ListKeepersRequest{Volume: args[0]})
		if err != nil {
			return err
		}
		now := volumePolicy{args[0], volume.Policy(list.GetNotice().GetPolicy()).String(), len(list.Keepers)}
		return report(t.target, now, func() {
			if t.printf("%s is %s.\n", cli.Safe(now.Volume), now.Policy); now.Hosts > 0 {
				t.printf("Some of its content is only on %s; see cfs host list.\n", count(now.Hosts, "host"))
			}
		})
	})
	cmd.PreRunE = func(_ *cobra.Command, args []string) (err error) {
		if len(args) == 2 {
			if wanted, err = volume.ParsePolicy(args[1]); err != nil {
				return cli.Usagef("%w", err)
			}
		}
		return nil
	}
	return cmd
}
