//go:build linux

// Package kernel tells the version of Linux, for behaviour that cannot be probed.
package kernel

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// AtLeast reports whether the running kernel has this version or a later one.
func AtLeast(major, minor int) bool {
	var (
		system               unix.Utsname
		haveMajor, haveMinor int
	)
	// A release that cannot be read counts as old.
	_ = unix.Uname(&system)
	_, _ = fmt.Sscanf(unix.ByteSliceToString(system.Release[:]), "%d.%d", &haveMajor, &haveMinor)
	return haveMajor > major || haveMajor == major && haveMinor >= minor
}
