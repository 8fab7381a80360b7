package vm

import (
	"context"
	"encoding/gob"
	"errors"
	"io"
	"net"
	"sync"
	"time"
)

// A request is the byte that a command sends to the process that runs a guest.
type request byte

const (
	askStatus  request = 's'
	askSuspend request = 'z'
	askConsole request = 'c'
)

type reply struct {
	Resumed Resumed
	Saved   Saved
	Error   string
}

// A service answers this host's other commands, on a socket in the user's cache.
type service struct {
	listener *net.UnixListener
	console  *console
	// suspends takes a channel on which to say why a suspend has failed.
	suspends chan chan<- error
	// The reply's Resumed is set once begun is closed, and the rest once ended is.
	resumed      Resumed
	last         reply
	begun, ended chan struct{}
	calls        sync.WaitGroup
}

func listen(h host, c *console) (*service, error) {
	listener, err := h.listen()
	if err != nil {
		return nil, err
	}
	s := &service{listener: listener, console: c, suspends: make(chan chan<- error), begun: make(chan struct{}), ended: make(chan struct{})}
	s.calls.Go(func() {
		for {
			conn, err := listener.AcceptUnix()
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err == nil {
				s.calls.Go(func() { s.answer(conn) })
			}
		}
	})
	return s, nil
}

func (s *service) begin(r Resumed) {
	s.resumed = r
	close(s.begun)
}

// end returns once all who wait have been told.
func (s *service) end(saved Saved, err error) {
	if s.last.Saved = saved; err != nil {
		s.last.Error = err.Error()
	}
	_ = s.listener.Close()
	close(s.ended)
	s.calls.Wait()
	s.console.close()
}

func (s *service) answer(conn *net.UnixConn) {
	var asked [1]byte
	_ = conn.SetReadDeadline(time.Now().Add(5 * time.Second))
	_, _ = conn.Read(asked[:])
	_ = conn.SetReadDeadline(time.Time{})
	switch request(asked[0]) {
	case askConsole:
		s.console.attach(conn)
		return
	case askStatus:
		select {
		case <-s.begun:
			_ = gob.NewEncoder(conn).Encode(reply{Resumed: s.resumed})
		case <-s.ended:
		}
	case askSuspend:
		_ = gob.NewEncoder(conn).Encode(s.suspend())
	}
	_ = conn.Close()
}

func (s *service) suspend() reply {
	failed := make(chan error, 1)
	select {
	case s.suspends <- failed:
	case <-s.ended:
	}
	select {
	case err := <-failed:
		return reply{Error: err.Error()}
	case <-s.ended:
		return s.last
	}
}

var errNotRunning = errors.New("it is not running on this host; start it with cfs vm resume")

func (h host) call(asked request) (*net.UnixConn, error) {
	conn, err := h.dial()
	if err != nil {
		return nil, errNotRunning
	}
	if _, err := conn.Write([]byte{byte(asked)}); err != nil {
		_ = conn.Close()
		return nil, errNotRunning
	}
	return conn, nil
}

// ask fails with errNotRunning also if the process ends without an answer.
func (h host) ask(ctx context.Context, asked request) (r reply, err error) {
	conn, err := h.call(asked)
	if err != nil {
		return r, err
	}
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if err = gob.NewDecoder(conn).Decode(&r); ctx.Err() != nil {
		return r, ctx.Err()
	} else if err != nil {
		return r, errNotRunning
	} else if r.Error != "" {
		return r, errors.New(r.Error)
	}
	return r, nil
}

// Resumed says how the guest that runs on this host was started.
func (v *VM) Resumed(ctx context.Context) (Resumed, error) {
	r, err := v.host.ask(ctx, askStatus)
	return r.Resumed, explain(v.Dir, err)
}

// Console connects to the serial port of the guest that runs on this host. It
// starts with what the guest has written since the last console, which it replaces.
func (v *VM) Console() (io.ReadWriteCloser, error) {
	conn, err := v.host.call(askConsole)
	if err != nil {
		return nil, explain(v.Dir, err)
	}
	return conn, nil
}
