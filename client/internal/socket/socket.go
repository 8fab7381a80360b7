// Package socket carries typed calls over a Unix socket that answers only its
// owner and root. It uses gob, since file names are bytes and not text.
package socket

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"
)

// A Method takes an argument of type A and gives any number of replies of type R.
type Method[A, R any] string

// Nothing is the argument or reply of a method that has none.
type Nothing bool

type frame[R any] struct {
	Reply R
	Last  bool
	Error string
}

// A Server answers calls.
type Server struct {
	methods  map[string]func(net.Conn, *gob.Decoder)
	listener *net.UnixListener
	path     string
	bound    os.FileInfo
	calls    sync.WaitGroup
}

// Stream adds a method that gives its replies to emit.
func (m Method[A, R]) Stream(s *Server, handle func(ctx context.Context, arg A, emit func(R) error) error) {
	if s.methods == nil {
		s.methods = map[string]func(net.Conn, *gob.Decoder){}
	}
	s.methods[string(m)] = func(conn net.Conn, in *gob.Decoder) {
		var arg A
		if in.Decode(&arg) != nil || conn.SetReadDeadline(time.Time{}) != nil {
			return
		}
		ctx, cancel := context.WithCancel(context.Background())
		defer cancel()
		go func() {
			_, _ = io.Copy(io.Discard, conn)
			cancel()
		}()
		out, last := gob.NewEncoder(conn), frame[R]{Last: true}
		if err := handle(ctx, arg, func(reply R) error { return out.Encode(frame[R]{Reply: reply}) }); err != nil {
			last.Error = err.Error()
		}
		_ = out.Encode(last) // the caller may have gone
	}
}

// Handle adds a method with one reply, which is sent also beside an error.
func (m Method[A, R]) Handle(s *Server, handle func(context.Context, A) (R, error)) {
	m.Stream(s, func(ctx context.Context, arg A, emit func(R) error) error {
		reply, err := handle(ctx, arg)
		if sendErr := emit(reply); err == nil {
			return sendErr
		}
		return err
	})
}

// Listen starts to answer at path, in a folder that it keeps private.
func (s *Server) Listen(path string) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	if info, err := os.Lstat(dir); err != nil || !info.IsDir() || int(info.Sys().(*syscall.Stat_t).Uid) != os.Geteuid() {
		return fmt.Errorf("%s: the folder for control sockets is not this user's; remove it, or set XDG_RUNTIME_DIR", dir)
	}
	_ = os.Remove(path)
	err := shortened(path, func(address *net.UnixAddr) (err error) {
		s.listener, err = net.ListenUnix("unix", address)
		return err
	})
	if err != nil {
		return err
	}
	s.listener.SetUnlinkOnClose(false)
	s.path = path
	s.bound, _ = os.Stat(path)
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
			var name string
			in := gob.NewDecoder(conn)
			if peerIs(conn, os.Geteuid()) && conn.SetReadDeadline(time.Now().Add(time.Minute)) == nil && in.Decode(&name) == nil && s.methods[name] != nil {
				s.methods[name](conn, in)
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
	// A new mount may have taken the name already.
	if now, err := os.Stat(s.path); err == nil && os.SameFile(now, s.bound) {
		_ = os.Remove(s.path)
	}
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

// Dial connects to the socket at path, which must be served by owner or root.
func Dial(path string, owner int) (conn *net.UnixConn, err error) {
	err = shortened(path, func(address *net.UnixAddr) error {
		conn, err = net.DialUnix("unix", nil, address)
		return err
	})
	if err == nil && !peerIs(conn, owner) {
		_ = conn.Close()
		return nil, os.ErrPermission
	}
	return conn, err
}

// Call runs the method on conn, passes each reply to take, and closes conn.
func (m Method[A, R]) Call(ctx context.Context, conn net.Conn, arg A, take func(R) error) error {
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	out, in := gob.NewEncoder(conn), gob.NewDecoder(conn)
	for err := errors.Join(out.Encode(string(m)), out.Encode(arg)); ; {
		var f frame[R]
		if err == nil {
			err = in.Decode(&f)
		}
		switch {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case err != nil:
			return errors.New("the mount's daemon stopped answering, or is too old for this command; mount again")
		case f.Error != "":
			return errors.New(f.Error)
		case f.Last:
			return nil
		}
		if err := take(f.Reply); err != nil {
			return err
		}
	}
}
