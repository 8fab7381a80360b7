// Package socket carries typed calls over a Unix socket that answers only its
// owner and root. It uses gob, since file names are bytes and not text.
package socket

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"
)

// A Server answers calls.
type Server struct {
	answers  map[string]func(net.Conn, *gob.Decoder)
	listener *net.UnixListener
	path     string
	calls    sync.WaitGroup
}

// Listen starts to answer at path, in a folder that it keeps private. No other Server may ever use that path.
func (s *Server) Listen(path string) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	if info, err := os.Lstat(dir); err != nil || !info.IsDir() || int(info.Sys().(*syscall.Stat_t).Uid) != os.Geteuid() {
		return fmt.Errorf("%s: the folder for control sockets is not this user's; remove it, or set XDG_RUNTIME_DIR", dir)
	}
	err := shortened(path, func(address *net.UnixAddr) (err error) {
		s.listener, err = net.ListenUnix("unix", address)
		return err
	})
	if err != nil {
		return err
	}
	s.listener.SetUnlinkOnClose(false)
	s.path = path
	s.calls.Go(s.accept)
	return nil
}

// shortened passes a name for path that fits a socket address.
func shortened(path string, use func(*net.UnixAddr) error) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()
	return use(&net.UnixAddr{Net: "unix", Name: fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), filepath.Base(path))})
}

func (s *Server) accept() {
	for {
		conn, err := s.listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(100 * time.Millisecond)
			continue
		}
		s.calls.Go(func() {
			defer func() { _ = conn.Close() }()
			if !peerIs(conn, os.Geteuid()) || conn.SetReadDeadline(time.Now().Add(time.Minute)) != nil {
				return
			}
			var name string
			in := gob.NewDecoder(conn)
			if in.Decode(&name) == nil && s.answers[name] != nil {
				s.answers[name](conn, in)
			}
		})
	}
}

// peerIs reports whether the other end is the given user or root.
func peerIs(conn *net.UnixConn, uid int) (is bool) {
	raw, err := conn.SyscallConn()
	return err == nil && raw.Control(func(fd uintptr) {
		peer, err := syscall.GetsockoptUcred(int(fd), syscall.SOL_SOCKET, syscall.SO_PEERCRED)
		is = err == nil && (peer.Uid == 0 || int(peer.Uid) == uid)
	}) == nil && is
}

// Close stops answering, and gives the calls under way a moment to finish.
func (s *Server) Close() {
	if s.listener == nil {
		return
	}
	_ = os.Remove(s.path)
	_ = s.listener.Close()
	done := make(chan struct{})
	go func() {
		s.calls.Wait()
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(time.Second):
	}
}

// An Address is the path of a socket, and the user who must be serving it unless root is.
type Address struct {
	Path  string
	Owner int
}

// Dial connects to the socket. It never waits.
func (a Address) Dial(context.Context) (net.Conn, error) {
	conn, err := dial(a.Path)
	if err != nil {
		return nil, err
	}
	if !peerIs(conn, a.Owner) {
		_ = conn.Close()
		return nil, os.ErrPermission
	}
	return conn, nil
}

func dial(path string) (conn *net.UnixConn, err error) {
	err = shortened(path, func(address *net.UnixAddr) error {
		conn, err = net.DialUnix("unix", nil, address)
		return err
	})
	return conn, err
}

// RemoveIfDead removes a socket that a killed process has left behind.
func RemoveIfDead(path string) {
	conn, err := dial(path)
	if err == nil {
		_ = conn.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path)
	}
}
