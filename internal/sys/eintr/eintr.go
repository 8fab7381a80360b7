// Package eintr repeats system calls that a signal has cut short. On FUSE, the Go runtime's own signals do that.
package eintr

import (
	"errors"
	"syscall"
)

// Retry makes the call until it ends with anything but EINTR.
func Retry(call func() (int, error)) (int, error) {
	for {
		if n, err := call(); !errors.Is(err, syscall.EINTR) {
			return n, err
		}
	}
}
