//go:build linux

package main

import (
	"fmt"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/feature/folder/carry"
	"github.com/caravanfs/caravanfs/internal/feature/vm"
	"github.com/caravanfs/caravanfs/internal/sys/daemon"
	"github.com/caravanfs/caravanfs/internal/sys/media"
)

func vmResumeCommand() *cobra.Command {
	var (
		o          vm.ResumeOptions
		foreground bool
	)
	t := onVM(&cobra.Command{
		Use:   "resume DIR [--force]",
		Short: "Check a VM out to this host and run it",
		Long: `Check a VM out to this host and run it, from where it was suspended or else from its disk.

It starts before its state has arrived, and takes what it needs from the devices that
cfs lka has included, or from the server.`,
		Example: "  cfs vm resume ~/work/vms/dev",
		Args:    cobra.ExactArgs(1),
	})
	t.Flags().BoolVar(&o.Force, "force", false, "take it from the host that has it, whose state is kept as a version")
	t.Flags().BoolVar(&o.Boot, "boot", false, "leave the suspended memory behind and boot, as after a power cut")
	t.Flags().BoolVar(&foreground, "foreground", false, "stay until the guest stops, and suspend it when interrupted")
	reportResumed, reportSaved := reporter(t, t.describeResumed), reporter(t, t.describeSaved)
	return t.does(func() error {
		if !foreground && !daemon.Is() {
			if err := daemon.Start(t.ctx); err != nil {
				return err
			}
			resumed, err := t.vm.Resumed(t.ctx)
			if err != nil {
				return fmt.Errorf("%s: the guest stopped as soon as it had started; "+
					"run cfs vm resume --foreground to see why", t.vm.Dir)
			}
			return reportResumed(resumed, nil)
		}
		// A terminal that closes asks for a suspend too.
		ctx, stop := signal.NotifyContext(t.ctx, syscall.SIGHUP)
		defer stop()
		saved, err := t.vm.Run(ctx, o, func(resumed vm.Resumed) {
			if daemon.Is() {
				daemon.Detach(t.vm.LogPath())
			} else {
				_ = reportResumed(resumed, nil)
			}
		})
		if saved.Event != "" {
			err = afterReport(err)
		}
		return reportSaved(saved, err)
	})
}

func (t *vmTarget) describeResumed(r vm.Resumed) {
	verb, how := "Resumed", "emulated"
	if r.Booted {
		verb = "Booted"
	}
	if r.KVM {
		how = "with KVM"
	}
	t.printf("%s %s from version %s, %s; use it with cfs vm console.\n", verb, t.vm.Dir, r.Version, how)
	if r.Kept != "" {
		t.printf("Took it from %s, and kept what it had uploaded of its disk as version %s.\n", r.TakenFrom, r.Kept)
	} else if r.TakenFrom != "" {
		t.printf("Took it from %s.\n", r.TakenFrom)
	}
	if r.AfterCrash {
		t.printf("Its last run crashed, and lost what was only in memory.\n")
	}
	t.mention("It lacks the work in %s that diverged; see cfs vm history.", r.Diverged, "version")
	if r.Advisory {
		t.printf("The checkout is advisory until the server has it. " +
			"If another host runs the VM too, both are kept as versions.\n")
	}
}

// A suspension is what cfs vm suspend reports.
type suspension struct {
	vm.Saved
	Device *carry.StashReport `json:"device,omitempty"`
}

func vmSuspendCommand() *cobra.Command {
	var job carry.Job
	var errCarrying error
	t := onVM(&cobra.Command{
		Use:   "suspend DIR [--to DEVICE]",
		Short: "Save a running VM as a new version, and let other hosts have it",
		Long: `Save a running VM as a new version, and let other hosts have it.

It returns once the state is safe on this host, and the mount uploads it. With --to it
then writes what resuming needs to a device, most urgent first: interrupt it when you
must leave. That also works for a VM that is suspended already. It exits 1 if the device
lacks anything that resuming may need.`,
		Example: "  cfs vm suspend ~/work/dev --to /media/ana/KEY",
		Args:    cobra.ExactArgs(1),
	})
	t.Flags().StringVar(&job.Device, "to", "", "also write the state to the folder `DEVICE`")
	t.Flags().BoolVar(&job.New, "new", false, "write to an empty folder although it looks like an unplugged device")
	return reports(t, func() (s suspension, err error) {
		if job.Device == "" && (job.New || t.Flags().Changed("to")) {
			return s, cli.Usagef("name a device with --to DEVICE")
		}
		if s.Saved, err = t.vm.Suspend(t.ctx); err != nil {
			return s, err
		}
		// Writing to a device is long, and may be interrupted.
		t.describeSaved(s.Saved)
		if job.Device == "" {
			return s, nil
		}
		job.Memory, job.Progress, s.Device = media.UsersMemory(), t.showCarrying, new(carry.StashReport)
		*s.Device, errCarrying = t.vm.Carry(t.ctx, job)
		if errCarrying == nil && s.Device.Missing > 0 {
			errCarrying = fmt.Errorf("%s lacks %s that resuming may need; "+
				"make room there, or connect to the server, and run this again", job.Device, size(s.Device.Missing))
		}
		return s, afterReport(errCarrying)
	}, func(s suspension) {
		if s.Device != nil && (errCarrying == nil || s.Device.Bytes > 0) {
			t.describeStash(job.Device, *s.Device)
		}
	})
}

func (t *vmTarget) describeSaved(s vm.Saved) {
	switch dir := t.vm.Dir; {
	case s.Event == "":
		t.printf("%s is not running.\n", dir)
		return
	case s.Version == "":
		t.printf("%s had crashed; its disk had not changed.\n", dir)
		return
	case s.Event == vm.Suspended:
		t.printf("Suspended %s as version %s.\n", dir, s.Version)
	default:
		t.printf("%s: %s; saved as version %s.\n", dir, string(s.Event), s.Version)
	}
	if s.Aside {
		t.printf("Another host had taken it over; cfs vm rollback makes this version the current one.\n")
	} else {
		t.printf("Other hosts can resume it after cfs sync, from the server or, on a stationary volume, from this host.\n")
	}
}

func (t *target) describeStash(device string, r carry.StashReport) {
	t.printf("%s has %s of it; wrote %s. Include it on the next host with cfs lka.\n",
		device, size(r.Bytes), size(r.Written))
	if r.Missing > 0 {
		t.printf("It lacks %s that resuming may need, which will come from the server.\n", size(r.Missing))
	}
	if r.NoRoom > 0 {
		t.printf("There was no room for the least urgent %s.\n", size(r.NoRoom))
	}
}
