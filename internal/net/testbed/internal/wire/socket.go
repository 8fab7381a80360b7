package wire

import (
	"errors"
	"io"
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	smallestBuffer = 8 << 10
	// loopbackBuffer asks for as much as the kernel gives.
	loopbackBuffer = 8 << 20
)

// Tune makes a socket, before it connects or listens, hold about as much as one
// on a real link of this pace. The peer's kernel sizes its send buffer by the
// segment size that we announce, and loopback's own would give it megabytes.
func (p Pace) Tune(c syscall.RawConn) error {
	buffer, mss := loopbackBuffer, 0
	if p.BytesPerSecond > 0 {
		buffer, mss = max(smallestBuffer, p.readSize()/2), segment
	}
	var failure error
	err := c.Control(func(fd uintptr) {
		failure = errors.Join(
			unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, buffer),
			unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_MAXSEG, mss))
	})
	return errors.Join(err, failure)
}

// A pipe holds bytes between two sockets, so that they need not be copied.
type pipe struct{ out, in int }

func newPipe() (pipe, error) {
	var ends [2]int
	if err := unix.Pipe2(ends[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		return pipe{}, err
	}
	// A pipe of the default size is only slower.
	_, _ = unix.FcntlInt(uintptr(ends[0]), unix.F_SETPIPE_SZ, largestRead)
	return pipe{ends[0], ends[1]}, nil
}

func (p pipe) close() {
	_ = unix.Close(p.out)
	_ = unix.Close(p.in)
}

// fill waits for bytes from c, and only then asks for the limit. It returns 0
// if no more will come.
func (p pipe) fill(c *net.TCPConn, limit func() int) (n int) {
	raw, err := c.SyscallConn()
	if err != nil {
		return 0
	}
	_ = raw.Read(func(fd uintptr) bool {
		n, err = splice(int(fd), p.in, limit())
		return !errors.Is(err, unix.EAGAIN)
	})
	return n
}

func (p pipe) spliceTo(c *net.TCPConn, n int) error {
	raw, err := c.SyscallConn()
	if err != nil {
		return err
	}
	var failure error
	err = raw.Write(func(fd uintptr) bool {
		for failure = nil; n > 0 && failure == nil; {
			var moved int
			moved, failure = splice(p.out, int(fd), n)
			n -= moved
		}
		return !errors.Is(failure, unix.EAGAIN)
	})
	return errors.Join(err, failure)
}

func (p pipe) take(n int) ([]byte, error) {
	data := make([]byte, n)
	got, err := unix.Read(p.out, data)
	if err == nil && got < n {
		err = io.ErrUnexpectedEOF
	}
	return data, err
}

func splice(from, to, limit int) (int, error) {
	for {
		n, err := unix.Splice(from, nil, to, nil, limit, unix.SPLICE_F_NONBLOCK)
		if !errors.Is(err, unix.EINTR) {
			return max(int(n), 0), err
		}
	}
}
