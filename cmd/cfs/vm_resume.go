//go:build linux

package main

import (
	"cmp"
	"fmt"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/feature/folder/carry"
	"github.com/caravanfs/caravanfs/internal/feature/vm"
)

func vmResumeCommand() *cobra.Command {
	var (
		o          vm.ResumeOptions
		foreground bool
	)
	cmd := onVM(&cobra.Command{
		Use:   "resume DIR [--force]",
		Short: "Check a VM out to this host and run it",
		Long: `Check a VM out to this host and run it, from where it was suspended or else from its disk.

It starts before its state has arrived, and takes what it needs from the devices that
cfs lka has included, or from the server.`,
		Example: "  cfs vm resume ~/work/vms/dev",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, t *target, v *vm.VM, _ []string) error {
		if !foreground && !isDaemon() {
			if err := startDaemon(cmd.Context()); err != nil {
				return err
			}
			resumed, err := v.Resumed(cmd.Context())
			if err != nil {
				return fmt.Errorf("%s: the guest stopped as soon as it had started; run cfs vm resume --foreground to see why", v.Dir)
			}
			return tellResumed(t, v, resumed)
		}
		// A terminal that closes asks for a suspend too.
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGHUP)
		defer stop()
		saved, err := v.Run(ctx, o, func(resumed vm.Resumed) {
			if isDaemon() {
				detach(v.LogPath())
			} else {
				_ = tellResumed(t, v, resumed)
			}
		})
		if err != nil && saved.Event == "" {
			return err
		}
		return cmp.Or(err, report(t, saved, func() { describeSaved(t, v, saved) }))
	})
	cmd.Flags().BoolVar(&o.Force, "force", false, "take it from the host that has it, whose state is kept as a version")
	cmd.Flags().BoolVar(&o.Boot, "boot", false, "leave the suspended memory behind and boot, as after a power cut")
	cmd.Flags().BoolVar(&foreground, "foreground", false, "stay until the guest stops, and suspend it when interrupted")
	return cmd
}

func tellResumed(t *target, v *vm.VM, r vm.Resumed) error {
	return report(t, r, func() {
		verb, how := "Resumed", "emulated"
		if r.Booted {
			verb = "Booted"
		}
		if r.KVM {
			how = "with KVM"
		}
		t.printf("%s %s from version %s, %s; use it with cfs vm console.\n", verb, cli.Safe(v.Dir), r.Version, how)
		if r.Kept != "" {
			t.printf("Took it from %s, and kept what it had uploaded of its disk as version %s.\n", cli.Safe(r.TakenFrom), r.Kept)
		} else if r.TakenFrom != "" {
			t.printf("Took it from %s.\n", cli.Safe(r.TakenFrom))
		}
		if r.AfterCrash {
			t.printf("Its last run crashed, and lost what was only in memory.\n")
		}
		if r.Diverged > 0 {
			t.printf("It lacks the work in %s that diverged; see cfs vm history.\n", count(r.Diverged, "version"))
		}
		if r.Advisory {
			t.printf("The checkout is advisory until the server has it. If another host runs the VM too, both are kept as versions.\n")
		}
	})
}

// A suspension is what cfs vm suspend reports.
type suspension struct {
	vm.Saved
	Device *carry.StashReport `json:"device,omitempty"`
}

func vmSuspendCommand() *cobra.Command {
	var job carry.Job
	cmd := onVM(&cobra.Command{
		Use:   "suspend DIR [--to DEVICE]",
		Short: "Save a running VM as a new version, and let other hosts have it",
		Long: `Save a running VM as a new version, and let other hosts have it.

It returns once the state is safe on this host, and the mount uploads it. With --to it
then writes what resuming needs to a device, most urgent first: interrupt it when you
must leave. That also works for a VM that is suspended already. It exits 1 if the device
lacks anything that resuming may need.`,
		Example: "  cfs vm suspend ~/work/dev --to /media/ana/KEY",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, t *target, v *vm.VM, _ []string) (err error) {
		if job.Device == "" && (job.New || cmd.Flags().Changed("to")) {
			return cli.Usagef("name a device with --to DEVICE")
		}
		var s suspension
		if s.Saved, err = v.Suspend(cmd.Context()); err != nil {
			return err
		}
		if !t.asJSON {
			describeSaved(t, v, s.Saved)
		}
		if job.Device != "" {
			c := &carrier{progress: cli.NewProgress(cmd.ErrOrStderr())}
			job.Memory, job.Progress, s.Device = filledFolders(), c.showProgress, new(carry.StashReport)
			*s.Device, err = v.Carry(cmd.Context(), job)
			c.progress.Done()
			if err == nil && s.Device.Missing > 0 {
				err = fmt.Errorf("%s lacks %s that resuming may need; "+
					"make room there, or connect to the server, and run this again",
					job.Device, size(s.Device.Missing))
			}
		}
		return cmp.Or(err, report(t, s, func() {
			if s.Device != nil && (err == nil || s.Device.Bytes > 0) {
				describeStash(t, job.Device, *s.Device)
			}
		}))
	})
	cmd.Flags().StringVar(&job.Device, "to", "", "also write the state to the folder `DEVICE`")
	cmd.Flags().BoolVar(&job.New, "new", false, "write to an empty folder although it looks like an unplugged device")
	return cmd
}

func describeSaved(t *target, v *vm.VM, s vm.Saved) {
	switch dir := cli.Safe(v.Dir); {
	case s.Event == "":
		t.printf("%s is not running.\n", dir)
		return
	case s.Version == "":
		t.printf("%s had crashed; its disk had not changed.\n", dir)
		return
	case s.Event == vm.Suspended:
		t.printf("Suspended %s as version %s.\n", dir, s.Version)
	default:
		t.printf("%s: %s; saved as version %s.\n", dir, cli.Safe(string(s.Event)), s.Version)
	}
	if s.Aside {
		t.printf("Another host had taken it over; cfs vm rollback makes this version the current one.\n")
	} else {
		t.printf("Other hosts can resume it after cfs sync, from the server or, on a stationary volume, from this host.\n")
	}
}

func describeStash(t *target, device string, r carry.StashReport) {
	t.printf("%s has %s of it; wrote %s. Include it on the next host with cfs lka.\n", cli.Safe(device), size(r.Bytes), size(r.Written))
	if r.Missing > 0 {
		t.printf("It lacks %s that resuming may need, which will come from the server.\n", size(r.Missing))
	}
	if r.NoRoom > 0 {
		t.printf("There was no room for the least urgent %s.\n", size(r.NoRoom))
	}
}
