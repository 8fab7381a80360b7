package qemu

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// ignoreHugePageAdvice makes MADV_HUGEPAGE do nothing in this thread and its
// children. QEMU gives that advice for all RAM and has no option against it, and
// the kernel then reads 4 MiB of the file at each page fault. A failure only costs time.
func ignoreHugePageAdvice() {
	const (
		load   = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS
		equals = unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K
		// Offsets in struct seccomp_data.
		callNumber, thirdArgument = 0, 32
	)
	filter := []unix.SockFilter{
		{Code: load, K: callNumber},
		{Code: equals, K: unix.SYS_MADVISE, Jf: 3},
		{Code: load, K: thirdArgument},
		{Code: equals, K: unix.MADV_HUGEPAGE, Jf: 1},
		{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ERRNO},
		{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ALLOW},
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	if unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == nil {
		_, _, _ = unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(&program)))
	}
}
