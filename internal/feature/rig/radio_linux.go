package rig

import (
	"cmp"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// openTunnel makes a device in the network, and returns the file that has its packets.
func (n *Network) openTunnel(name string) (device *os.File, err error) {
	failed := n.within(func() {
		var fd int
		if fd, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0); err != nil {
			return
		}
		request, _ := unix.NewIfreq(name) // fails only for a name that is too long
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
		if err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
			_ = unix.Close(fd)
			return
		}
		device = os.NewFile(uintptr(fd), name)
	})
	return device, cmp.Or(failed, err)
}

// within runs do on a thread that is in the network.
func (n *Network) within(do func()) error {
	space, err := os.Open(n.path())
	if err != nil {
		return err
	}
	defer func() { _ = space.Close() }()
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		own, err := os.Open("/proc/thread-self/ns/net")
		if err != nil {
			done <- err
			return
		}
		defer func() { _ = own.Close() }()
		if err = unix.Setns(int(space.Fd()), unix.CLONE_NEWNET); err == nil {
			do()
			err = unix.Setns(int(own.Fd()), unix.CLONE_NEWNET)
		}
		// A thread that ended would take with it the processes that it had started.
		if err == nil {
			runtime.UnlockOSThread()
		}
		done <- err
	}()
	return <-done
}
