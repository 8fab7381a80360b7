package braid

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caravanfs/caravanfs/internal/net/sockopt"
)

// Listen returns a listener whose connections take lanes. A lane is accepted like any other
// connection, so the caller's limits hold for it. Its first Read gives it to its trunk, and fails.
func Listen(l net.Listener) net.Listener { return &listener{Listener: l, trunks: map[name]*Conn{}} }

type listener struct {
	net.Listener
	mu     sync.Mutex
	trunks map[name]*Conn
}

func (l *listener) Accept() (net.Conn, error) {
	raw, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &accepted{Conn: newConn(raw, nil), listener: l}, nil
}

// An accepted is a connection that may turn out to be a trunk or a lane.
type accepted struct {
	*Conn
	listener *listener
	// start has the first bytes that were read, until they make a name.
	start []byte
	// joined says that the connection now belongs to another Conn.
	joined atomic.Bool
}

var errLane = errors.New("the connection is a lane of another")

func (a *accepted) Read(p []byte) (int, error) {
	if a.joined.Load() {
		return 0, errLane
	}
	n, err := a.Conn.Read(p)
	if n == 0 || len(a.start) == len(name{}) {
		return n, err
	} else if len(a.start) == 0 && p[0] == greeting[0] {
		return 0, a.join(p[:n])
	}
	if a.start = append(a.start, p[:min(n, len(name{})-len(a.start))]...); len(a.start) == len(name{}) {
		a.listener.enter(name(a.start), a.Conn)
	}
	return n, err
}

func (l *listener) enter(n name, c *Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.trunks[n] != nil {
		return
	}
	l.trunks[n] = c
	context.AfterFunc(c.life, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.trunks, n)
	})
}

// join is for a connection that has begun as a lane does.
func (a *accepted) join(read []byte) error {
	raw, hello := a.Conn.Conn, make([]byte, len(greeting)+len(name{}))
	if _, err := io.ReadFull(io.MultiReader(bytes.NewReader(read), raw), hello); err != nil {
		return err
	}
	a.listener.mu.Lock()
	trunk := a.listener.trunks[name(hello[len(greeting):])]
	a.listener.mu.Unlock()
	if _, known := sockopt.StateOf(raw); !known || trunk == nil || string(hello[:len(greeting)]) != greeting {
		return errMalformed
	}
	// The dialler ends its half of the trunk as soon as it has the answer, and that must not look like the end of all.
	trunk.countJoining(+1)
	defer trunk.countJoining(-1)
	if _, err := io.WriteString(raw, greeting); err != nil {
		return err
	}
	a.joined.Store(true)
	if raw.SetDeadline(time.Time{}) != nil || !trunk.attach(raw) {
		_ = raw.Close()
	}
	return errLane
}

func (a *accepted) Write(p []byte) (int, error) {
	if a.joined.Load() {
		return 0, errLane
	}
	return a.Conn.Write(p)
}

func (a *accepted) SetDeadline(t time.Time) error {
	return errors.Join(a.SetReadDeadline(t), a.SetWriteDeadline(t))
}

func (a *accepted) SetReadDeadline(t time.Time) error {
	if a.joined.Load() {
		return nil
	}
	return a.Conn.SetReadDeadline(t)
}

func (a *accepted) SetWriteDeadline(t time.Time) error {
	if a.joined.Load() {
		return nil
	}
	return a.Conn.SetWriteDeadline(t)
}

func (a *accepted) Close() error {
	if a.joined.Load() {
		return nil
	}
	return a.Conn.Close()
}
