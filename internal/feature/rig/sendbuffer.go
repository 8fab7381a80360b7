package rig

import (
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// The kernel sizes a send buffer by the speed that it measures, and it measures
// loopback's. That would put seconds of read-ahead in front of every reply, so
// a cluster gives its own children the buffer that a real link would.

// limitSendBuffer sets the send buffer at the far end of conn, if one of the
// cluster's long-running children holds that end, and reports whether one does.
func (c *Cluster) limitSendBuffer(conn net.Conn, size int) bool {
	c.mu.Lock()
	processes := c.processes
	c.mu.Unlock()
	for _, p := range processes {
		if p.Running() && p.limitSendBuffer(conn, size) {
			return true
		}
	}
	return false
}

func (p *Process) limitSendBuffer(conn net.Conn, size int) (found bool) {
	handle, err := unix.PidfdOpen(p.Pid(), 0)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Close(handle) }()
	dir := fmt.Sprintf("/proc/%d/fd/", p.Pid())
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if target, _ := os.Readlink(dir + entry.Name()); !strings.HasPrefix(target, "socket:") {
			continue
		}
		number, _ := strconv.Atoi(entry.Name())
		socket, err := unix.PidfdGetfd(handle, number, 0)
		if err != nil {
			continue
		}
		if port(unix.Getsockname(socket)) == conn.RemoteAddr().(*net.TCPAddr).Port &&
			port(unix.Getpeername(socket)) == conn.LocalAddr().(*net.TCPAddr).Port {
			found = unix.SetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_SNDBUF, size) == nil
		}
		_ = unix.Close(socket)
	}
	return found
}

func port(address unix.Sockaddr, _ error) int {
	if tcp, ok := address.(*unix.SockaddrInet4); ok {
		return tcp.Port
	}
	return 0
}
