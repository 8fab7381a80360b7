//go:build !linux

package sockopt

func shortenQueue(uintptr) {}
