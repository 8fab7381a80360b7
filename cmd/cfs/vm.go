//go:build linux

package main

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/feature/vm"
	"github.com/caravanfs/caravanfs/internal/feature/vm/qemu"
)

func vmCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "vm",
		Short: "Suspend a virtual machine here and resume it there",
		Long: `Suspend a virtual machine here and resume it there.

A VM is a folder in a mount. Its disk, memory and devices are versioned together,
and it is checked out to one host at a time. It runs in QEMU, with a serial console.`,
	}
	cmd.AddCommand(vmCreateCommand(), vmResumeCommand(), vmConsoleCommand(), vmSuspendCommand(),
		vmListCommand(), vmHistoryCommand(), vmRollbackCommand())
	return cmd
}

// vmDir returns the folder that a DIR argument means.
func (t *target) vmDir(arg string) (string, error) {
	if arg == "" {
		return "", cli.Usagef("name the VM's folder")
	}
	c, within, err := t.locate(arg)
	if err != nil {
		return "", err
	}
	return filepath.Join(c.MountPoint(), within), nil
}

// onVM is aboutMount for a command whose first argument is a VM's folder.
func onVM(cmd *cobra.Command, run func(*cobra.Command, *target, *vm.VM, []string) error) *cobra.Command {
	return aboutMount(cmd, func(cmd *cobra.Command, t *target, args []string) error {
		dir, err := t.vmDir(args[0])
		if err != nil {
			return tellParent(err)
		}
		v, err := vm.Open(cmd.Context(), dir)
		if err != nil {
			return tellParent(err)
		}
		defer v.Close()
		return tellParent(run(cmd, t, v, args[1:]))
	})
}

func vmCreateCommand() *cobra.Command {
	var (
		d      vm.Design
		memory memoryFlag
		noKVM  bool
	)
	cmd := aboutMount(&cobra.Command{
		Use:   "create DIR --disk IMAGE --memory SIZE [--kernel FILE [--initrd FILE] [--append TEXT]]",
		Short: "Make a VM in a new folder of a mount",
		Long: `Make a VM in a new folder of a mount, from copies of the files given.

The guest is an x86-64 PC with a virtio disk and a serial port. Without --kernel it
boots from the disk.`,
		Example: "  cfs vm create ~/work/dev --disk debian.qcow2 --memory 2G",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, t *target, args []string) error {
		d.MemoryMiB, d.KVM = int32(memory), !noKVM
		if d.Disk == "" || memory == 0 {
			return cli.Usagef("give --disk IMAGE and --memory SIZE")
		} else if d.Kernel == "" && d.Initrd+d.Append != "" {
			return cli.Usagef("--initrd and --append need --kernel")
		} else if err := d.Check(); err != nil {
			return cli.Usagef("%w", err)
		}
		dir, err := t.vmDir(args[0])
		if err != nil {
			return err
		}
		progress := cli.NewProgress(cmd.ErrOrStderr())
		d.Progress = func(done, total int64) { progress.Update(fmt.Sprintf("Copying: %s of %s", size(done), size(total))) }
		err = vm.Create(cmd.Context(), dir, d)
		if progress.Done(); err != nil {
			return err
		}
		return report(t, vm.Summary{Dir: dir, State: vm.StateOff, Version: "1"}, func() {
			t.printf("Made %s; start it with cfs vm resume.\n", cli.Safe(dir))
		})
	})
	flags := cmd.Flags()
	flags.StringVar(&d.Disk, "disk", "", "the disk's `IMAGE`, raw or qcow2")
	flags.Var(&memory, "memory", "the guest's memory, where 1G is 1024M")
	flags.IntVar(&d.CPUs, "cpus", 1, "`N` processors")
	flags.StringVar(&d.Kernel, "kernel", "", "boot this Linux kernel `FILE`")
	flags.StringVar(&d.Initrd, "initrd", "", "the kernel's initial RAM disk `FILE`")
	flags.StringVar(&d.Append, "append", "", "the kernel's command line `TEXT`, such as console=ttyS0")
	flags.BoolVar(&noKVM, "no-kvm", false, "always emulate, so that hosts without KVM can resume it")
	return cmd
}

// A memoryFlag counts MiB. All its units are binary, as for QEMU and for memory chips.
type memoryFlag int32

var decimalUnit = regexp.MustCompile(`(?i)([kmgt])b?$`)

func (m *memoryFlag) Type() string   { return "size" }
func (m *memoryFlag) String() string { return fmt.Sprint(*m) }

func (m *memoryFlag) Set(text string) error {
	var bytes sizeFlag
	if err := bytes.Set(decimalUnit.ReplaceAllString(strings.TrimSpace(text), "${1}iB")); err != nil {
		return err
	} else if bytes < qemu.LeastMemory || bytes > qemu.MostMemory {
		return errors.New("write a size from 16M to 1T, such as 512M or 2G")
	}
	*m = memoryFlag(math.Ceil(float64(bytes) / qemu.MiB))
	return nil
}
