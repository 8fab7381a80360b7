package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

func volumeCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "volume", Short: "Manage a server's volumes"}
	cmd.AddCommand(volumeCreateCommand(), volumeListCommand(), volumeQuotaCommand(), volumePolicyCommand(), volumeImportCommand(), volumeExportCommand(), volumeDeleteCommand())
	return cmd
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
	cmd := aboutServer(&cobra.Command{
		Use:     "create NAME [--quota SIZE]",
		Short:   "Make an empty volume",
		Example: "  cfs volume create photos --quota 200G",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, t *serverTarget, args []string) error {
		request := &pb.CreateVolumeRequest{Volume: args[0], Quota: uint64(quota.sizeFlag), Uid: uint32(os.Getuid()), Gid: uint32(os.Getgid())}
		if _, err := t.accounts().CreateVolume(cmd.Context(), request); err != nil {
			return err
		}
		return report(t.target, volumeQuota{args[0], int64(quota.sizeFlag)}, func() {
			t.printf("Created %s. To mount it: cfs mount %s/%s MOUNTPOINT\n", cli.Safe(args[0]), cli.Safe(t.address), cli.Safe(args[0]))
		})
	})
	cmd.Flags().Var(&quota, "quota", "let its content, with its history, grow to `SIZE`")
	return cmd
}

func volumeQuotaCommand() *cobra.Command {
	var quota quotaFlag
	return aboutServer(&cobra.Command{
		Use:     "quota VOLUME SIZE|none",
		Short:   "Change how much content a volume may hold, with its history",
		Example: "  cfs volume quota photos 500G",
		Args:    cobra.ExactArgs(2),
		PreRunE: func(_ *cobra.Command, args []string) error {
			if err := quota.Set(args[1]); err != nil {
				return cli.Usagef("%w", err)
			}
			return nil
		},
	}, func(cmd *cobra.Command, t *serverTarget, args []string) error {
		if _, err := t.accounts().SetQuota(cmd.Context(), &pb.SetQuotaRequest{Volume: args[0], Quota: uint64(quota.sizeFlag)}); err != nil {
			return err
		}
		return report(t.target, volumeQuota{args[0], int64(quota.sizeFlag)}, func() { t.printf("The quota of %s is now %v.\n", cli.Safe(args[0]), &quota) })
	})
}

func volumeListCommand() *cobra.Command {
	type listed struct {
		volumeQuota
		Used  int64     `json:"used"`
		Right rpc.Right `json:"right"`
	}
	return aboutServer(&cobra.Command{Use: "list", Short: "List the volumes to which you have a right", Example: "  cfs volume list", Args: cobra.NoArgs},
		func(cmd *cobra.Command, t *serverTarget, _ []string) error {
			messages, err := receiveAll(t.accounts().ListVolumes(cmd.Context(), new(pb.ListVolumesRequest)))
			if err != nil {
				return err
			}
			volumes, rows := []listed{}, [][]string{{"VOLUME", "YOUR RIGHT", "USED", "QUOTA"}}
			for _, m := range messages {
				v := listed{volumeQuota{m.Name, int64(m.Quota)}, int64(m.Used), rpc.Right(m.Right)}
				used := size(v.Used)
				if v.Right < rpc.MayRead {
					used = "-"
				}
				volumes, rows = append(volumes, v), append(rows, []string{v.Name, v.Right.String(), used, (&quotaFlag{sizeFlag(v.Quota)}).String()})
			}
			return report(t.target, volumes, func() { t.columns(rows) })
		})
}

func volumeDeleteCommand() *cobra.Command {
	type deleted struct {
		Name string `json:"deleted"`
	}
	var force bool
	cmd := aboutServer(&cobra.Command{
		Use:     "delete VOLUME [--force]",
		Short:   "Delete a volume for good, with its history and snapshots",
		Example: "  cfs volume export photos /backup/photos\n  cfs volume delete photos --force",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, t *serverTarget, args []string) error {
		_, err := t.accounts().DeleteVolume(cmd.Context(), &pb.DeleteVolumeRequest{Volume: args[0], WithData: force})
		if status.Code(err) == codes.FailedPrecondition {
			return fmt.Errorf("%w; to delete it with all its files and their history, add --force", err)
		} else if err != nil {
			return err
		}
		return report(t.target, deleted{args[0]}, func() { t.printf("Deleted %s. The next cfs gc frees its space.\n", cli.Safe(args[0])) })
	})
	cmd.Flags().BoolVar(&force, "force", false, "also if it has ever held anything")
	return cmd
}

func namedVolumeAndFolder(_ *cobra.Command, args []string) error {
	if name, snapshot, ofSnapshot := strings.Cut(args[0], "@"); name == "" || args[1] == "" || ofSnapshot && snapshot == "" {
		return cli.Usagef("a name is empty")
	}
	return nil
}
