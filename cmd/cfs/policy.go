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
	t := aboutServer(&cobra.Command{
		Use:   "policy VOLUME [shared|mobile|stationary]",
		Short: "Show or set where a volume's new content goes",
		Long: `Show or set where a volume's new content goes.

  shared      to the server, before its name is committed (the default)
  mobile      after its name, to the server and to every host
  stationary  nowhere: other hosts read it from the one that wrote it`,
		Example: "  cfs volume policy photos stationary",
		Args:    cobra.RangeArgs(1, 2),
	})
	t.PreRunE = func(_ *cobra.Command, args []string) (err error) {
		if len(args) == 2 {
			wanted, err = volume.ParsePolicy(args[1])
		}
		return cli.Usage(err)
	}
	return reports(t, func() (volumePolicy, error) {
		name, keepers := t.args[0], pb.NewKeepersClient(t.conn)
		if len(t.args) == 2 {
			_, err := keepers.SetPolicy(t.ctx, &pb.SetPolicyRequest{Volume: name, Policy: pb.Policy(wanted)})
			if err != nil {
				return volumePolicy{}, err
			}
		}
		list, err := keepers.ListKeepers(t.ctx, &pb.ListKeepersRequest{Volume: name})
		return volumePolicy{name, volume.Policy(list.GetNotice().GetPolicy()).String(), len(list.GetKeepers())}, err
	}, func(now volumePolicy) {
		t.printf("%s is %s.\n", now.Volume, now.Policy)
		t.mention("Some of its content is only on %s; see cfs host list.", now.Hosts, "host")
	})
}
