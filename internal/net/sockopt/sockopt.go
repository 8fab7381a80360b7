// Package sockopt sets the socket options that both ends of a connection want.
package sockopt

import (
	"io"
	"syscall"
)

// ShortenQueue keeps little unsent data in the kernel, where nothing urgent
// could overtake it. A listener passes this on to its connections. It does
// nothing where the system cannot.
func ShortenQueue(socket io.Closer) {
	if c, ok := socket.(syscall.Conn); ok {
		if raw, err := c.SyscallConn(); err == nil {
			_ = raw.Control(shortenQueue)
		}
	}
}
