// Package writes has only tests: that a mount keeps every write that it accepts,
// at the cost of what was written. They use real servers, mounts and system calls,
// and know nothing of how a write is stored.
package writes
