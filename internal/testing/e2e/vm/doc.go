// Package vm has only tests: of cfs vm, with real QEMU, servers and mounts.
package vm
