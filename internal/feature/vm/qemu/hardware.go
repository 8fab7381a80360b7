// Package qemu runs one QEMU process on files that its caller has opened. No
// path and no option of the caller's reaches the command line, and the package
// knows nothing of mounts or versions.
package qemu

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
)

// Program is the emulator, which is looked for on the PATH.
const Program = "qemu-system-x86_64"

// Board is the machine type of a boot. It is an old one, so that a host with a
// later QEMU saves states that the others can load.
const Board = "pc-i440fx-7.2"

// Limits on Hardware.
const (
	MiB         = 1 << 20
	LeastMemory = 16 * MiB
	MostMemory  = 1 << 40
	MostCPUs    = 64
)

// cpuModel is x86-64-v2, which both accelerators offer on any recent processor.
const cpuModel = "qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt"

var boards = regexp.MustCompile(`^pc-i440fx-[0-9]{1,2}\.[0-9]{1,2}$`)

// Hardware is what must be the same where a state is saved and where it is loaded.
type Hardware struct {
	Board  string `json:"board"`
	KVM    bool   `json:"kvm"`
	Memory int64  `json:"memory"`
	CPUs   int    `json:"cpus"`
	// Loader says that there is a ROM which boots a kernel given by the host.
	Loader bool `json:"loader"`
}

// Check refuses what QEMU would refuse, or could take for further options.
func (h Hardware) Check() error {
	switch {
	case !boards.MatchString(h.Board):
		return errors.New("the board must be one such as " + Board)
	case h.Memory < LeastMemory || h.Memory > MostMemory || h.Memory%MiB != 0:
		return errors.New("the memory must be a whole number of MiB, from 16 MiB to 1 TiB")
	case h.CPUs < 1 || h.CPUs > MostCPUs:
		return fmt.Errorf("there must be 1 to %d processors", MostCPUs)
	}
	return nil
}

// A Config is all that a machine is made of.
type Config struct {
	Hardware
	// Disk is a raw image. RAM is mapped shared, and so holds the guest's memory.
	Disk, RAM *os.File
	// Serial is a connected socket.
	Serial *os.File
	// Kernel and Initrd may be nil. A guest that has left its firmware needs neither.
	Kernel, Initrd *os.File
	Append         string
	// Lock, unless nil, stays open for as long as the process lives.
	Lock *os.File
}

// A commandLine names files by the descriptors that the process inherits.
type commandLine struct {
	args  []string
	files []*os.File
}

func (l *commandLine) add(args ...string) { l.args = append(l.args, args...) }

func (l *commandLine) descriptor(f *os.File) string {
	l.files = append(l.files, f)
	return strconv.Itoa(2 + len(l.files))
}

func (l *commandLine) path(f *os.File) string { return "/proc/self/fd/" + l.descriptor(f) }

func (c Config) commandLine(monitor *os.File, incoming bool) (l commandLine) {
	accelerator := "tcg"
	if c.KVM {
		accelerator = "kvm"
	}
	// A block that cannot be had just now pauses the guest, which would take an error for a broken disk.
	disk := "virtio-blk-pci,drive=disk,rerror=stop,werror=stop"
	if incoming {
		// The guest knows the geometry, and to guess it QEMU would fetch the first chunk.
		disk += ",cyls=16383,heads=16,secs=63"
	}
	l.add("-no-user-config", "-nodefaults", "-display", "none", "-no-reboot", "-S",
		"-sandbox", "on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny",
		"-machine", c.Board+",memory-backend=ram", "-accel", accelerator, "-cpu", cpuModel, "-smp", strconv.Itoa(c.CPUs),
		"-m", fmt.Sprintf("%dM", c.Memory/MiB),
		"-object", fmt.Sprintf("memory-backend-file,id=ram,share=on,dump=off,size=%d,mem-path=%s", c.Memory, l.path(c.RAM)),
		"-blockdev", "node-name=disk,driver=raw,discard=unmap,file.driver=file,file.locking=off,file.filename="+l.path(c.Disk),
		"-device", disk,
		// Nothing could wake a guest that went to sleep.
		"-global", "PIIX4_PM.disable_s3=1",
		"-chardev", "socket,id=serial,fd="+l.descriptor(c.Serial), "-serial", "chardev:serial",
		"-chardev", "socket,id=monitor,fd="+l.descriptor(monitor), "-mon", "chardev=monitor,mode=control")
	switch {
	case c.Kernel != nil:
		l.add("-kernel", l.path(c.Kernel), "-append", c.Append)
		if c.Initrd != nil {
			l.add("-initrd", l.path(c.Initrd))
		}
	case c.Loader:
		// The state has this ROM. Naming the kernel instead would fetch all of it.
		l.add("-option-rom", "linuxboot_dma.bin,bootindex=0")
	}
	if incoming {
		l.add("-incoming", "defer")
	}
	if c.Lock != nil {
		l.descriptor(c.Lock)
	}
	return l
}
