package qemu

import (
	"os"
	"runtime"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A cpuidLeaf is the kernel's kvm_cpuid_entry2.
type cpuidLeaf struct {
	function, _, _ uint32
	_, _, ecx, _   uint32
	_              [3]uint32
}

// hasModel reports whether this is the leaf with the features of cpuModel: SSE3, SSSE3, SSE4.1, SSE4.2 and POPCNT.
func (l cpuidLeaf) hasModel() bool {
	const features = 1<<0 | 1<<9 | 1<<19 | 1<<20 | 1<<23
	return l.function == 1 && l.ecx&features == features
}

// HasKVM reports whether this user can run a guest on the processor itself.
// Some clouds have a /dev/kvm that is only for special guests. QEMU would merely
// warn of the features that it lacks, and the guest would never boot.
func HasKVM() bool {
	device, err := os.OpenFile("/dev/kvm", os.O_RDWR, 0)
	if err != nil {
		return false
	}
	defer func() { _ = device.Close() }()
	const getSupportedCPUID, most = 0xc008ae05, 256
	offer := &struct {
		count, _ uint32
		leaves   [most]cpuidLeaf
	}{count: most}
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, device.Fd(), getSupportedCPUID, uintptr(unsafe.Pointer(offer)))
	return runtime.GOARCH == "amd64" && errno == 0 && slices.ContainsFunc(offer.leaves[:], cpuidLeaf.hasModel)
}
