package sockopt

import (
	"time"

	"golang.org/x/sys/unix"
)

func limitUnsent(fd uintptr, bytes int) {
	_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, bytes)
}

func askFor(fd uintptr, congestion string) {
	_ = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, congestion)
}

// hasRoom also makes the kernel tell when there is. It is true for a connection that has broken.
func hasRoom(fd uintptr) bool {
	ready, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLOUT}}, 0)
	return ready > 0 || err != nil
}

func stateOf(fd uintptr) (State, bool) {
	info, errInfo := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
	queued, errQueue := unix.IoctlGetInt(int(fd), unix.SIOCOUTQ)
	if errInfo != nil || errQueue != nil {
		return State{}, false
	}
	micro := func(n uint32) time.Duration { return time.Duration(n) * time.Microsecond }
	return State{
		RoundTrip: micro(info.Rtt), Shortest: micro(min(info.Min_rtt, info.Rtt)), ReceiversRoundTrip: micro(info.Rcv_rtt),
		Resent: info.Total_retrans, OutOfOrder: info.Rcv_ooopack,
		// An acknowledgement between the two calls makes Written too low by that much, which is harmless.
		Written: info.Bytes_acked + uint64(queued), Acked: info.Bytes_acked,
	}, true
}
