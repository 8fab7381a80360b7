package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

func volumeCommand() *cobra.Command {
	return group(&cobra.Command{Use: "volume", Short: "Manage a server's volumes"},
		volumeCreateCommand(), volumeListCommand(), volumeQuotaCommand(), volumePolicyCommand(),
		volumeImportCommand(), volumeExportCommand(), volumeDeleteCommand())
}

// A quotaFlag is a size, or "none" for zero.
type quotaFlag struct{ sizeFlag }

func (q *quotaFlag) String() string {
	if q.sizeFlag == 0 {
		return "none"
	}
	return size(int64(q.sizeFlag))
}

func (q *quotaFlag) Set(text string) error {
	if strings.EqualFold(strings.TrimSpace(text), "none") {
		q.sizeFlag = 0
	} else if err := q.sizeFlag.Set(text); err != nil {
		return fmt.Errorf("%w, or none", err)
	}
	return nil
}

type volumeQuota struct {
	Name string `json:"name"`
	// Quota is zero for none.
	Quota int64 `json:"quota"`
}

func volumeCreateCommand() *cobra.Command {
	var quota quotaFlag
	t := aboutServer(&cobra.Command{
		Use:     "create NAME [--quota SIZE]",
		Short:   "Make an empty volume",
		Example: "  cfs volume create photos --quota 200G",
		Args:    cobra.ExactArgs(1),
	})
	t.Flags().Var(&quota, "quota", "let its content, with its history, grow to `SIZE`")
	return reports(t, func() (volumeQuota, error) {
		_, err := t.accounts().CreateVolume(t.ctx, &pb.CreateVolumeRequest{
			Volume: t.args[0], Quota: uint64(quota.sizeFlag), Uid: uint32(os.Getuid()), Gid: uint32(os.Getgid()),
		})
		return volumeQuota{t.args[0], int64(quota.sizeFlag)}, err
	}, func(v volumeQuota) {
		t.printf("Created %s. To mount it: cfs mount %s/%[1]s MOUNTPOINT\n", v.Name, t.address)
	})
}

func volumeQuotaCommand() *cobra.Command {
	var quota quotaFlag
	t := aboutServer(&cobra.Command{
		Use:     "quota VOLUME SIZE|none",
		Short:   "Change how much content a volume may hold, with its history",
		Example: "  cfs volume quota photos 500G",
		Args:    cobra.ExactArgs(2),
		PreRunE: func(_ *cobra.Command, args []string) error {
			return cli.Usage(quota.Set(args[1]))
		},
	})
	return reports(t, func() (volumeQuota, error) {
		_, err := t.accounts().SetQuota(t.ctx, &pb.SetQuotaRequest{Volume: t.args[0], Quota: uint64(quota.sizeFlag)})
		return volumeQuota{t.args[0], int64(quota.sizeFlag)}, err
	}, func(v volumeQuota) { t.printf("The quota of %s is now %v.\n", v.Name, &quota) })
}

type listedVolume struct {
	volumeQuota
	Used  int64        `json:"used"`
	Right access.Right `json:"right"`
}

func (t *serverTarget) volumes() ([]listedVolume, error) {
	messages, err := receiveAll(t.accounts().ListVolumes(t.ctx, new(pb.ListVolumesRequest)))
	return each(messages, func(m *pb.VolumeInfo) listedVolume {
		return listedVolume{volumeQuota{m.Name, int64(m.Quota)}, int64(m.Used), access.Right(m.Right)}
	}), err
}

func volumeListCommand() *cobra.Command {
	t := aboutServer(&cobra.Command{
		Use:     "list",
		Short:   "List the volumes to which you have a right",
		Example: "  cfs volume list",
		Args:    cobra.NoArgs,
	})
	return reports(t, t.volumes, func(volumes []listedVolume) {
		t.table("VOLUME\tYOUR RIGHT\tUSED\tQUOTA", each(volumes, func(v listedVolume) row {
			used := size(v.Used)
			if v.Right < access.MayRead {
				used = "-"
			}
			return row{v.Name, v.Right, used, &quotaFlag{sizeFlag(v.Quota)}}
		}))
	})
}

func volumeDeleteCommand() *cobra.Command {
	type deleted struct {
		Name string `json:"deleted"`
	}
	var force bool
	t := aboutServer(&cobra.Command{
		Use:     "delete VOLUME [--force]",
		Short:   "Delete a volume for good, with its history and snapshots",
		Example: "  cfs volume export photos /backup/photos\n  cfs volume delete photos --force",
		Args:    cobra.ExactArgs(1),
	})
	t.Flags().BoolVar(&force, "force", false, "also if it has ever held anything")
	return reports(t, func() (deleted, error) {
		_, err := t.accounts().DeleteVolume(t.ctx, &pb.DeleteVolumeRequest{Volume: t.args[0], WithData: force})
		if status.Code(err) == codes.FailedPrecondition {
			err = fmt.Errorf("%w; to delete it with all its files and their history, add --force", err)
		}
		return deleted{t.args[0]}, err
	}, func(d deleted) { t.printf("Deleted %s. The next cfs gc frees its space.\n", d.Name) })
}

func namedVolumeAndFolder(_ *cobra.Command, args []string) error {
	if name, snapshot, ofSnapshot := strings.Cut(args[0], "@"); name == "" || args[1] == "" || ofSnapshot && snapshot == "" {
		return cli.Usagef("a name is empty")
	}
	return nil
}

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
