// Package sockopt sets and reads what both ends of a TCP connection want of the kernel.
// On other systems than Linux, and for other connections, it does nothing.
package sockopt

import (
	"net"
	"syscall"
	"time"
)

// Tune keeps little unsent data in the kernel, where nothing urgent could overtake it.
// It also asks for BBR, which does not take a random loss for congestion. The system may refuse that.
func Tune(conn net.Conn) {
	control(conn, func(fd uintptr) {
		limitUnsent(fd, 64<<10)
		askFor(fd, "bbr")
	})
}

// TuneLane is for one of several connections that share a stream. It takes a write only once all before has left.
// It also gives way at a loss, since several with BBR would crowd other programs off a full link.
func TuneLane(conn net.Conn) {
	control(conn, func(fd uintptr) {
		limitUnsent(fd, 2)
		// Every user may have Reno, which stays if cubic is refused.
		askFor(fd, "reno")
		askFor(fd, "cubic")
	})
}

// AwaitRoom returns once a connection would take a write.
func AwaitRoom(conn net.Conn) error {
	if raw := rawOf(conn); raw != nil {
		return raw.Write(hasRoom)
	}
	return nil
}

// A State is what the kernel knows of a connection.
type State struct {
	// RoundTrip is smoothed, and Shortest the least. ReceiversRoundTrip comes from the data that arrives, and may be zero.
	RoundTrip, Shortest, ReceiversRoundTrip time.Duration
	// Resent counts the packets that were sent again, and OutOfOrder those that arrived after a gap.
	Resent, OutOfOrder uint32
	// Written and Acked count the bytes that were given to the kernel, and that the other side's has got. Neither starts at zero.
	Written, Acked uint64
}

// StateOf reports whether the system tells.
func StateOf(conn net.Conn) (s State, known bool) {
	control(conn, func(fd uintptr) { s, known = stateOf(fd) })
	return s, known
}

func control(conn net.Conn, use func(fd uintptr)) {
	if raw := rawOf(conn); raw != nil {
		_ = raw.Control(use) // fails only for a connection that is closed
	}
}

func rawOf(conn net.Conn) syscall.RawConn {
	if tcp, ok := conn.(*net.TCPConn); ok {
		raw, _ := tcp.SyscallConn()
		return raw
	}
	return nil
}
