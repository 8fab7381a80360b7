//go:build linux

package main

import (
	"errors"
	"fmt"
	"math"
	"os"
	"regexp"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/feature/vm"
	"github.com/caravanfs/caravanfs/internal/feature/vm/qemu"
	"github.com/caravanfs/caravanfs/internal/sys/daemon"
)

func vmCommand() *cobra.Command {
	return group(&cobra.Command{
		Use:   "vm",
		Short: "Suspend a virtual machine here and resume it there",
		Long: `Suspend a virtual machine here and resume it there.

A VM is a folder in a mount. Its disk, memory and devices are versioned together,
and it is checked out to one host at a time. It runs in QEMU, with a serial console.`,
	}, vmCreateCommand(), vmResumeCommand(), vmConsoleCommand(), vmSuspendCommand(),
		vmListCommand(), vmHistoryCommand(), vmRollbackCommand())
}

// vmDir returns the folder that a DIR argument means.
func (t *mountTarget) vmDir(arg string) (string, error) {
	if arg == "" {
		return "", cli.Usagef("name the VM's folder")
	}
	within, err := t.locate(arg)
	if err != nil {
		return "", err
	}
	return t.path(within), nil
}

// A vmTarget is a command whose first argument is a VM's folder.
type vmTarget struct {
	*mountTarget
	vm *vm.VM
}

func onVM(cmd *cobra.Command) *vmTarget {
	t := &vmTarget{mountTarget: aboutMount(cmd)}
	t.around = func(body func() error) error {
		dir, err := t.vmDir(t.args[0])
		if err == nil {
			t.vm, err = vm.Open(t.ctx, dir)
		}
		if err == nil {
			defer t.vm.Close()
			err = body()
		}
		return daemon.TellParent(err)
	}
	return t
}

func vmCreateCommand() *cobra.Command {
	var (
		d      vm.Design
		memory memoryFlag
		noKVM  bool
	)
	t := aboutMount(&cobra.Command{
		Use:   "create DIR --disk IMAGE --memory SIZE [--kernel FILE [--initrd FILE] [--append TEXT]]",
		Short: "Make a VM in a new folder of a mount",
		Long: `Make a VM in a new folder of a mount, from copies of the files given.

The guest is an x86-64 PC with a virtio disk and a serial port. Without --kernel it
boots from the disk.`,
		Example: "  cfs vm create ~/work/dev --disk debian.qcow2 --memory 2G",
		Args:    cobra.ExactArgs(1),
	})
	flags := t.Flags()
	flags.StringVar(&d.Disk, "disk", "", "the disk's `IMAGE`, raw or qcow2")
	flags.Var(&memory, "memory", "the guest's memory, where 1G is 1024M")
	flags.IntVar(&d.CPUs, "cpus", 1, "`N` processors")
	flags.StringVar(&d.Kernel, "kernel", "", "boot this Linux kernel `FILE`")
	flags.StringVar(&d.Initrd, "initrd", "", "the kernel's initial RAM disk `FILE`")
	flags.StringVar(&d.Append, "append", "", "the kernel's command line `TEXT`, such as console=ttyS0")
	flags.BoolVar(&noKVM, "no-kvm", false, "always emulate, so that hosts without KVM can resume it")
	d.Progress = func(done, total int64) { t.progress.Update("Copying: " + size(done) + " of " + size(total)) }
	return reports(t, func() (made vm.Summary, err error) {
		d.MemoryMiB, d.KVM = int32(memory), !noKVM
		if d.Disk == "" || memory == 0 {
			return made, cli.Usagef("give --disk IMAGE and --memory SIZE")
		} else if d.Kernel == "" && d.Initrd+d.Append != "" {
			return made, cli.Usagef("--initrd and --append need --kernel")
		} else if err := d.Check(); err != nil {
			return made, cli.Usage(err)
		}
		dir, err := t.vmDir(t.args[0])
		if err != nil {
			return made, err
		}
		return vm.Summary{Dir: dir, State: vm.StateOff, Version: "1"}, vm.Create(t.ctx, dir, d)
	}, func(made vm.Summary) { t.printf("Made %s; start it with cfs vm resume.\n", made.Dir) })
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

func vmConsoleCommand() *cobra.Command {
	t := onVM(&cobra.Command{
		Use:   "console DIR",
		Short: "Use the serial console of a VM that runs on this host",
		Long: `Use the serial console of a VM that runs on this host. Ctrl-] leaves it running.

With input from a pipe, it ends when that has ended and the guest has been silent for 2 s.`,
		Example: "  echo uptime | cfs vm console ~/work/dev",
		Args:    cobra.ExactArgs(1),
	})
	return t.does(func() error {
		port, err := t.vm.Console()
		if err != nil {
			return err
		}
		defer func() { _ = port.Close() }()
		// A console must not keep the mount busy after its guest.
		t.vm.Close()
		typed := isTerminal(os.Stdin)
		if typed {
			t.warn("Connected. Enter shows a prompt, and Ctrl-] leaves.")
			keyboard := int(os.Stdin.Fd())
			before, err := term.MakeRaw(keyboard)
			if err != nil {
				return err
			}
			defer t.warnf("\nThe console is closed; cfs vm list shows whether the guest still runs.\n")
			defer func() { _ = term.Restore(keyboard, before) }()
		}
		return vm.Converse(t.ctx, port, os.Stdin, t.OutOrStdout(), typed)
	})
}
