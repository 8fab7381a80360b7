//go:build linux

package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/control/socket"
	"github.com/caravanfs/caravanfs/venus"
)

func vaCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "va",
		Short: "Carry a volume between your computers on a key, with no network",
		Long: `Carry a volume between your computers on a Virtual-A: an encrypted folder on any key.

Each host keeps a full copy, and the VA carries only what some host still lacks,
so the volume can be far larger than the key. Or give a server's volume a VA,
to take offline work from one of your hosts to another.`,
		Example: `  cfs va init /media/KEY --hosts office,home --key work.key
  cfs mount va:/media/KEY ~/work --key work.key --host office
  cfs va disconnect`,
	}
	cmd.AddCommand(vaInitCommand(), vaStatusCommand(), vaConnectCommand(), vaDisconnectCommand(), vaReplayCommand(), vaRebuildCommand(),
		vaHostCommand(&cobra.Command{
			Use: "add-host NAME", Short: "Bring in a new or emptied host, over as many trips as it takes", Example: "  cfs va add-host laptop",
		}, control.AddVAHost),
		vaHostCommand(&cobra.Command{
			Use: "remove-host NAME", Short: "Stop keeping changes for a host", Example: "  cfs va remove-host laptop",
		}, control.RemoveVAHost))
	return cmd
}

type vaAction func(context.Context, *client.Control, []string) (venus.Status, error)

// onVA gives cmd a body that acts on a mount's VA, and then reports on that.
func onVA(cmd *cobra.Command, act vaAction, describe func(*target, *venus.VAStatus)) *cobra.Command {
	return onVAThen(cmd, act, describe, func(*venus.VAStatus) error { return nil })
}

// onVAThen is onVA for a command that fails after its report if unfinished finds work left.
func onVAThen(
	cmd *cobra.Command, act vaAction, describe func(*target, *venus.VAStatus), unfinished func(*venus.VAStatus) error,
) *cobra.Command {
	return aboutMount(cmd, func(cmd *cobra.Command, t *target, args []string) error {
		var paths []string
		if strings.HasSuffix(cmd.Use, "[PATH]") {
			paths = args
		}
		c, err := t.find(paths...)
		if err != nil {
			return err
		}
		stop := showProgress(cmd, c, describeVAProgress)
		status, err := act(cmd.Context(), c, args)
		if stop(); err != nil {
			return err
		} else if status.VA == nil {
			return fmt.Errorf("%s has no VA; make one with cfs va init DEVICE --mount MOUNTPOINT, or name one with cfs va connect DEVICE", c.MountPoint())
		}
		if err := report(t, status.VA, func() { describe(t, status.VA) }); err != nil {
			return err
		}
		return unfinished(status.VA)
	})
}

func vaInitCommand() *cobra.Command {
	var (
		spec    venus.VASpec
		keyFile string
	)
	cmd := aboutMount(&cobra.Command{
		Use:   "init DEVICE --hosts NAME,NAME… (--key FILE | --mount MOUNTPOINT)",
		Short: "Make a VA: for a new volume with no server, or for a mounted one",
		Long: `Make a VA in the folder caravanfs-va on DEVICE.

With --key it holds a new volume, and FILE gets its key: copy that to each host,
but never by way of the device. With --mount it serves that mount's volume, and
is sealed with your key to the server.`,
		Example: "  cfs va init /media/KEY --hosts office,home --key work.key --size 8G\n  cfs va init /media/KEY --hosts office,home --mount ~/work",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, t *target, args []string) (err error) {
		if (keyFile == "") == (t.mountPoint == "") {
			return cli.Usagef("give --key FILE for a new volume, or else --mount MOUNTPOINT for a server's")
		}
		for i, name := range spec.Hosts {
			spec.Hosts[i] = strings.TrimSpace(name)
		}
		if err := spec.Check(); err != nil {
			return cli.Usagef("%w", err)
		} else if spec.Device, err = absolute(args[0]); err != nil {
			return err
		} else if keyFile == "" {
			return attachVA(cmd.Context(), t, spec)
		} else if err := venus.CreateVA(cmd.Context(), spec, keyFile); err != nil {
			return err
		}
		made := struct {
			Device string   `json:"device"`
			Key    string   `json:"key"`
			Hosts  []string `json:"hosts"`
		}{spec.Device, keyFile, spec.Hosts}
		return report(t, made, func() {
			t.printf("Made a VA on %s. Copy %s to each host: without it, nothing can read the VA. Then mount it:\n", cli.Safe(spec.Device), cli.Safe(keyFile))
			t.printf("  cfs mount %s MOUNTPOINT --key %s --host %s\n", quoted(vaPrefix+spec.Device), quoted(keyFile), quoted(spec.Hosts[0]))
		})
	})
	cmd.Flags().StringSliceVar(&spec.Hosts, "hosts", nil, "the `NAMES` of the hosts, with commas between")
	cmd.Flags().StringVar(&keyFile, "key", "", "write the new volume's key to `FILE`")
	cmd.Flags().Var((*sizeFlag)(&spec.Size), "size", "take at most `SIZE` of the device (default: all that is free)")
	cmd.Flags().Lookup("size").DefValue = ""
	return cmd
}

func attachVA(ctx context.Context, t *target, spec venus.VASpec) error {
	c, err := t.find()
	if err != nil {
		return err
	}
	status, err := control.AttachVA(ctx, c, spec)
	if err != nil {
		return err
	}
	return report(t, status.VA, func() {
		t.printf("Made a VA on %s. On each other host, run cfs va connect DEVICE once.\n", cli.Safe(spec.Device))
	})
}

func vaStatusCommand() *cobra.Command {
	return onVA(&cobra.Command{
		Use: "status [PATH]", Short: "Show what each host still needs, what has one copy, and the room left", Example: "  cfs va status", Args: cobra.MaximumNArgs(1),
	}, func(ctx context.Context, c *client.Control, _ []string) (venus.Status, error) {
		return control.Status(ctx, c)
	}, describeVA)
}

func vaConnectCommand() *cobra.Command {
	return onVA(&cobra.Command{
		Use: "connect [DEVICE]", Short: "Use the VA now; plugging it in does the same", Example: "  cfs va connect /media/KEY", Args: cobra.MaximumNArgs(1),
	}, func(ctx context.Context, c *client.Control, args []string) (status venus.Status, err error) {
		device := ""
		if len(args) > 0 {
			if device, err = absolute(cmp.Or(strings.TrimPrefix(args[0], vaPrefix), ".")); err != nil {
				return status, err
			}
		}
		return control.ConnectVA(ctx, c, device)
	}, func(t *target, s *venus.VAStatus) { t.printf("%s\n", describeDock(s)) })
}

func vaDisconnectCommand() *cobra.Command {
	return onVAThen(&cobra.Command{
		Use:   "disconnect [PATH]",
		Short: "Record what is left and let go of the VA, so that it can be unplugged",
		Long: `Record what is left and let go of the VA, so that it can be unplugged.

It exits 1 if work stays only on this host, because the VA is full or away.
The VA can be unplugged all the same.`,
		Example: "  cfs va disconnect && umount /media/KEY",
		Args:    cobra.MaximumNArgs(1),
	}, func(ctx context.Context, c *client.Control, _ []string) (venus.Status, error) {
		return control.DisconnectVA(ctx, c)
	}, describeDeparture, func(s *venus.VAStatus) error { return leftBehind(s.Unrecorded, s.Unshared) })
}

func vaReplayCommand() *cobra.Command {
	return onVA(&cobra.Command{
		Use: "replay [PATH]", Short: "Wait until this host has all that the VA has for it", Example: "  cfs va replay && cfs va disconnect", Args: cobra.MaximumNArgs(1),
	}, func(ctx context.Context, c *client.Control, _ []string) (venus.Status, error) {
		return control.ReplayVA(ctx, c)
	},
		func(t *target, s *venus.VAStatus) {
			if needs := ownNeeds(s); needs != (venus.Amount{}) {
				t.printf("This host still needs %s, which did not fit on the VA; bring it from another host again.\n", describeAmount(needs))
			}
		})
}

func vaRebuildCommand() *cobra.Command {
	var (
		limit int64
		force bool
	)
	cmd := onVAThen(&cobra.Command{
		Use:   "rebuild DEVICE",
		Short: "Replace a lost VA: run it on each host, in one tour",
		Long: `Replace a lost VA. Take the new device to each host in any order, and run this there.

Until the last host has had it, new changes wait on their own hosts. It exits 1
if the new VA has no room for all that only this host has: go on with the tour,
and come back.`,
		Example: "  cfs va rebuild /media/NEW; cfs va disconnect",
		Args:    cobra.ExactArgs(1),
	}, func(ctx context.Context, c *client.Control, args []string) (venus.Status, error) {
		device, err := absolute(args[0])
		if err != nil {
			return venus.Status{}, err
		}
		return control.RebuildVA(ctx, c, control.Rebuild{Device: device, Size: limit, Force: force})
	}, describeVA, func(s *venus.VAStatus) error { return leftBehind(s.Unshared) })
	cmd.Flags().BoolVar(&force, "force", false, "merge two copies of the VA even if this host's snapshots are lost")
	cmd.Flags().Var((*sizeFlag)(&limit), "size", "take at most `SIZE` of the device (default: as much as the lost VA)")
	cmd.Flags().Lookup("size").DefValue = ""
	return cmd
}

func vaHostCommand(cmd *cobra.Command, change socket.Call[control.VAHost, venus.Status]) *cobra.Command {
	var force bool
	cmd.Args = cobra.ExactArgs(1)
	cmd.Flags().BoolVar(&force, "force", false, "go ahead even if that host has the only copy of something")
	return onVA(cmd, func(ctx context.Context, c *client.Control, args []string) (venus.Status, error) {
		return change(ctx, c, control.VAHost{Name: args[0], Force: force})
	}, describeVA)
}
