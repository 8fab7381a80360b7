//go:build linux

package main

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/control/socket"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus"
)

func vaCommand() *cobra.Command {
	return group(&cobra.Command{
		Use:   "va",
		Short: "Carry a volume between your computers on a key, with no network",
		Long: `Carry a volume between your computers on a Virtual-A: an encrypted folder on any key.

Each host keeps a full copy, and the VA carries only what some host still lacks,
so the volume can be far larger than the key. Or give a server's volume a VA,
to take offline work from one of your hosts to another.`,
		Example: `  cfs va init /media/KEY --hosts office,home --key work.key
  cfs mount va:/media/KEY ~/work --key work.key --host office
  cfs va disconnect`,
	}, vaInitCommand(), vaStatusCommand(), vaConnectCommand(), vaDisconnectCommand(), vaReplayCommand(),
		vaRebuildCommand(),
		vaHostCommand(control.AddVAHost, &cobra.Command{
			Use:     "add-host NAME",
			Short:   "Bring in a new or emptied host, over as many trips as it takes",
			Example: "  cfs va add-host laptop",
		}),
		vaHostCommand(control.RemoveVAHost, &cobra.Command{
			Use: "remove-host NAME", Short: "Stop keeping changes for a host", Example: "  cfs va remove-host laptop",
		}))
}

// askVA makes a call with progress, and returns the state of the mount's VA after it.
func (t *mountTarget) askVA(call func() (api.Status, error)) (*api.VAStatus, error) {
	t.watch(describeVAProgress)
	status, err := call()
	if err == nil && status.VA == nil {
		err = fmt.Errorf("%s has no VA; make one with cfs va init DEVICE --mount MOUNTPOINT, "+
			"or name one with cfs va connect DEVICE", t.path(""))
	}
	return status.VA, err
}

// reportsVA is reports for a command that is one such call.
func reportsVA(t *mountTarget, call func() (api.Status, error), describe func(*api.VAStatus)) *cobra.Command {
	return reports(t, func() (*api.VAStatus, error) { return t.askVA(call) }, describe)
}

func vaInitCommand() *cobra.Command {
	type made struct {
		Device string   `json:"device"`
		Key    string   `json:"key"`
		Hosts  []string `json:"hosts"`
	}
	var (
		spec    va.Spec
		keyFile string
	)
	t := aboutMount(&cobra.Command{
		Use:   "init DEVICE --hosts NAME,NAME… (--key FILE | --mount MOUNTPOINT)",
		Short: "Make a VA: for a new volume with no server, or for a mounted one",
		Long: `Make a VA in the folder caravanfs-va on DEVICE.

With --key it holds a new volume, and FILE gets its key: copy that to each host,
but never by way of the device. With --mount it serves that mount's volume, and
is sealed with your key to the server.`,
		Example: "  cfs va init /media/KEY --hosts office,home --key work.key --size 8G\n  cfs va init /media/KEY --hosts office,home --mount ~/work",
		Args:    cobra.ExactArgs(1),
	})
	t.Flags().StringSliceVar(&spec.Hosts, "hosts", nil, "the `NAMES` of the hosts, with commas between")
	t.Flags().StringVar(&keyFile, "key", "", "write the new volume's key to `FILE`")
	t.Flags().Var((*sizeFlag)(&spec.Size), "size", "take at most `SIZE` of the device (default: all that is free)")
	t.Flags().Lookup("size").DefValue = ""
	reportMade := reporter(t, func(m made) {
		t.printf("Made a VA on %s. Copy %s to each host: without it, nothing can read the VA. Then mount it:\n",
			m.Device, m.Key)
		t.printf("  cfs mount %s MOUNTPOINT --key %s --host %s\n",
			quoted(vaPrefix+m.Device), quoted(m.Key), quoted(m.Hosts[0]))
	})
	reportAttached := reporter(t, func(*api.VAStatus) {
		t.printf("Made a VA on %s. On each other host, run cfs va connect DEVICE once.\n", spec.Device)
	})
	return t.does(func() (err error) {
		if (keyFile == "") == (t.mountPoint == "") {
			return cli.Usagef("give --key FILE for a new volume, or else --mount MOUNTPOINT for a server's")
		}
		spec.Hosts = each(spec.Hosts, strings.TrimSpace)
		if err := spec.Check(); err != nil {
			return cli.Usage(err)
		}
		if spec.Device, err = absolute(t.args[0]); err != nil {
			return err
		}
		if keyFile != "" {
			return reportMade(made{spec.Device, keyFile, spec.Hosts}, venus.CreateVA(t.ctx, spec, keyFile))
		}
		if err := t.find(); err != nil {
			return err
		}
		status, err := control.AttachVA(t.ctx, t.mount, spec)
		return reportAttached(status.VA, err)
	})
}

func vaStatusCommand() *cobra.Command {
	t := onMount(&cobra.Command{
		Use:     "status [PATH]",
		Short:   "Show what each host still needs, what has one copy, and the room left",
		Example: "  cfs va status",
		Args:    cobra.MaximumNArgs(1),
	})
	return reportsVA(t, ask(t, control.Status), t.describeVA)
}

func vaConnectCommand() *cobra.Command {
	t := inMount(&cobra.Command{
		Use:     "connect [DEVICE]",
		Short:   "Use the VA now; plugging it in does the same",
		Example: "  cfs va connect /media/KEY",
		Args:    cobra.MaximumNArgs(1),
	})
	return reportsVA(t, func() (status api.Status, err error) {
		device := ""
		if len(t.args) > 0 {
			if device, err = absolute(cmp.Or(strings.TrimPrefix(t.args[0], vaPrefix), ".")); err != nil {
				return status, err
			}
		}
		return control.ConnectVA(t.ctx, t.mount, device)
	}, func(s *api.VAStatus) { t.printf("%s\n", describeDock(s)) })
}

func vaDisconnectCommand() *cobra.Command {
	t := onMount(&cobra.Command{
		Use:   "disconnect [PATH]",
		Short: "Record what is left and let go of the VA, so that it can be unplugged",
		Long: `Record what is left and let go of the VA, so that it can be unplugged.

It exits 1 if work stays only on this host, because the VA is full or away.
The VA can be unplugged all the same.`,
		Example: "  cfs va disconnect && umount /media/KEY",
		Args:    cobra.MaximumNArgs(1),
	})
	return reports(t, func() (*api.VAStatus, error) {
		s, err := t.askVA(ask(t, control.DisconnectVA))
		if err != nil {
			return nil, err
		}
		return s, leftBehind(s.Unrecorded, s.Unshared)
	}, t.describeDeparture)
}

func vaReplayCommand() *cobra.Command {
	t := onMount(&cobra.Command{
		Use:     "replay [PATH]",
		Short:   "Wait until this host has all that the VA has for it",
		Example: "  cfs va replay && cfs va disconnect",
		Args:    cobra.MaximumNArgs(1),
	})
	return reportsVA(t, ask(t, control.ReplayVA), func(s *api.VAStatus) {
		if needs := ownNeeds(s); needs != (api.Amount{}) {
			t.printf("This host still needs %s, which did not fit on the VA; bring it from another host again.\n",
				describeAmount(needs))
		}
	})
}

func vaRebuildCommand() *cobra.Command {
	var r control.Rebuild
	t := inMount(&cobra.Command{
		Use:   "rebuild DEVICE",
		Short: "Replace a lost VA: run it on each host, in one tour",
		Long: `Replace a lost VA. Take the new device to each host in any order, and run this there.

Until the last host has had it, new changes wait on their own hosts. It exits 1
if the new VA has no room for all that only this host has: go on with the tour,
and come back.`,
		Example: "  cfs va rebuild /media/NEW; cfs va disconnect",
		Args:    cobra.ExactArgs(1),
	})
	t.Flags().BoolVar(&r.Force, "force", false, "merge two copies of the VA even if this host's snapshots are lost")
	t.Flags().Var((*sizeFlag)(&r.Size), "size", "take at most `SIZE` of the device (default: as much as the lost VA)")
	t.Flags().Lookup("size").DefValue = ""
	return reports(t, func() (s *api.VAStatus, err error) {
		if r.Device, err = absolute(t.args[0]); err != nil {
			return nil, err
		}
		s, err = t.askVA(func() (api.Status, error) { return control.RebuildVA(t.ctx, t.mount, r) })
		if err != nil {
			return nil, err
		}
		return s, leftBehind(s.Unshared)
	}, t.describeVA)
}

func vaHostCommand(change socket.Call[control.VAHost, api.Status], cmd *cobra.Command) *cobra.Command {
	cmd.Args = cobra.ExactArgs(1)
	t := inMount(cmd)
	force := t.Flags().Bool("force", false, "go ahead even if that host has the only copy of something")
	return reportsVA(t, func() (api.Status, error) {
		return change(t.ctx, t.mount, control.VAHost{Name: t.args[0], Force: *force})
	}, t.describeVA)
}
