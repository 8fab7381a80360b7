package fairshare

import (
	"context"
	"errors"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/stats"
)

var small = Limits{
	Connections: 2, Open: 3, Working: 2, WorkingOnConnection: 2, Heavy: 1, Waiting: 2, Unsent: 1 << 20,
	Patience: time.Minute, Strangers: 3, Introduction: time.Hour,
}

// A socket comes from a site, and only notes that it is closed.
type socket struct {
	net.Conn
	site   byte
	closed chan struct{}
}

func (s *socket) RemoteAddr() net.Addr        { return &net.TCPAddr{IP: net.IPv4(192, 0, 2, s.site)} }
func (s *socket) Write(p []byte) (int, error) { return len(p), nil }

func (s *socket) Close() error {
	if s.isOpen() {
		close(s.closed)
	}
	return nil
}

func (s *socket) isOpen() bool {
	select {
	case <-s.closed:
		return false
	default:
		return true
	}
}

type arrival struct {
	net.Listener
	*socket
}

func (a arrival) Accept() (net.Conn, error) { return a.socket, nil }
func (a arrival) Close() error              { return nil }

// A client's context is that of its calls, which end with the connection.
type client struct {
	*socket
	ctx  context.Context
	conn net.Conn
}

func connect(t *testing.T, g *Gate, site byte) client {
	s := &socket{site: site, closed: make(chan struct{})}
	conn, _ := g.Listen(arrival{socket: s}).Accept()
	ctx, cancel := context.WithCancel(peer.NewContext(t.Context(), &peer.Peer{Addr: conn.RemoteAddr()}))
	go func() {
		<-s.closed
		cancel()
	}()
	t.Cleanup(func() { _ = conn.Close() })
	return client{s, ctx, conn}
}

func enter(t *testing.T, g *Gate, c client, user string) *Call {
	t.Helper()
	call, err := g.Enter(c.ctx, user)
	if err != nil {
		t.Fatal(err)
	}
	return call
}

func TestStrangersFromOnePlaceCrowdOutOnlyEachOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := NewGate(small)
		member := connect(t, g, 1)
		enter(t, g, member, "ana").Leave()
		newcomer, first := connect(t, g, 2), connect(t, g, 1)
		for range 10 {
			connect(t, g, 1)
		}
		if load := g.Load(); load.Connections != 1+small.Strangers || first.isOpen() || !newcomer.isOpen() {
			t.Errorf("got %+v", load)
		}
		time.Sleep(2 * small.Introduction)
		if load := g.Load(); load.Connections != 1 || !member.isOpen() {
			t.Errorf("later: %+v", load)
		}
	})
}

func TestUserHasOnlySoManyConnectionsAndCalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := NewGate(small)
		first, second := connect(t, g, 1), connect(t, g, 1)
		calls := []*Call{enter(t, g, first, "ana"), enter(t, g, second, "ana")}
		calls[0].Rest()
		third := connect(t, g, 1)
		if _, err := g.Enter(third.ctx, "ana"); !errors.Is(err, ErrBusy) {
			t.Errorf("a further connection: %v", err)
		}
		calls = append(calls, enter(t, g, first, "ana"))
		if _, err := g.Enter(first.ctx, "ana"); !errors.Is(err, ErrBusy) {
			t.Errorf("a further call: %v", err)
		}
		for _, call := range append(calls, enter(t, g, third, "bo")) {
			call.Leave()
		}
		for _, c := range []client{first, second, third} {
			_ = c.conn.Close()
		}
		if load := g.Load(); load != (Load{}) || len(g.users) > 0 {
			t.Errorf("left over: %+v, %v", load, g.users)
		}
	})
}

func TestVanishedHostGivesItsTurnsToItsUsersOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := NewGate(small)
		vanished, present := connect(t, g, 1), connect(t, g, 2)
		for range small.Working {
			call := enter(t, g, vanished, "ana")
			call.Receiving()
			context.AfterFunc(vanished.ctx, call.Leave)
		}
		// While no one waits, a slow host is left alone.
		if time.Sleep(10 * small.Patience); !vanished.isOpen() {
			t.Error("closed for no one's sake")
		}
		if enter(t, g, present, "ana").Leave(); vanished.isOpen() || !present.isOpen() {
			t.Error("the wrong connection is closed")
		}
	})
}

func TestNoCallStartsWhileRepliesPileUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := NewGate(small)
		slow := connect(t, g, 1)
		call := enter(t, g, slow, "ana")
		sent := call.Sending()
		Replies{}.HandleRPC(slow.ctx, &stats.OutPayload{WireLength: 2 * int(small.Unsent)})
		sent()
		call.Leave()
		entered := make(chan error, 1)
		go func() {
			call, err := g.Enter(slow.ctx, "ana")
			if entered <- err; err == nil {
				call.Leave()
			}
		}()
		enter(t, g, connect(t, g, 2), "bo").Leave()
		if time.Sleep(small.Patience / 2); len(entered) > 0 {
			t.Fatal("a call has started")
		}
		_, _ = slow.conn.Write(make([]byte, small.Unsent))
		if err := <-entered; err != nil {
			t.Error(err)
		}
	})
}
