package remote_test

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/server"
)

// A cutLink leads to a server in the test's own process, and can be cut.
type cutLink struct {
	// Data is the server's folder. Set it before Start.
	Data string
	// Delay is the time.Duration that is added to each write.
	Delay atomic.Int64

	t      *testing.T
	server *server.Server
	key    *rpc.Key

	mu      sync.Mutex
	address string
	// The link is cut once carried reaches next, unless that is zero.
	carried, next, every int64
	cuts                 int
}

// newLink starts a server, which ends with the test.
func newLink(t *testing.T) *cutLink {
	l := &cutLink{t: t, Data: t.TempDir()}
	l.Start()
	t.Cleanup(l.Stop)
	var err error
	l.key, err = rpc.LoadKey(l.server.AdminKeyPath())
	must(l.t, err)
	return l
}

func (l *cutLink) locked(do func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	do()
}

// Start follows Stop.
func (l *cutLink) Start() {
	s, err := server.Open(l.Data, server.Options{})
	must(l.t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(l.t, err)
	go func() { _ = s.Serve(listener) }()
	l.server = s
	l.locked(func() { l.address = listener.Addr().String() })
}

// Stop ends the server, if it runs.
func (l *cutLink) Stop() {
	if l.server != nil {
		l.locked(func() { l.address = "" })
		must(l.t, l.server.Close())
		l.server = nil
	}
}

// Dialer connects as the administrator.
func (l *cutLink) Dialer() rpc.Dialer {
	return rpc.Dialer{Address: "server:1", Key: l.key, Net: func(ctx context.Context, _ string) (net.Conn, error) {
		var address string
		l.locked(func() { address = l.address })
		if address == "" {
			return nil, net.ErrClosed
		}
		raw, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		return conn{raw, l}, err
	}}
}

// Connect returns a client of the default volume.
func (l *cutLink) Connect(patience time.Duration) *remote.Client {
	client, err := remote.Connect(l.t.Context(), l.Dialer(), server.DefaultVolume, patience)
	must(l.t, err)
	return client
}

// CutAfter breaks a connection once, when so many more bytes have crossed the link either way.
func (l *cutLink) CutAfter(bytes int64) { l.locked(func() { l.next, l.every = l.carried+bytes, 0 }) }

// CutEvery does so again and again.
func (l *cutLink) CutEvery(bytes int64) {
	l.locked(func() { l.next, l.every = l.carried+bytes, bytes })
}

// Cuts counts the cuts so far.
func (l *cutLink) Cuts() (n int) {
	l.locked(func() { n = l.cuts })
	return n
}

// Carried counts the bytes so far.
func (l *cutLink) Carried() (n int64) {
	l.locked(func() { n = l.carried })
	return n
}

// carry counts bytes, and reports whether they get through.
func (l *cutLink) carry(bytes int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.carried += int64(bytes)
	if l.next == 0 || l.carried < l.next {
		return true
	}
	l.cuts, l.next = l.cuts+1, 0
	if l.every > 0 {
		l.next = l.carried + l.every
	}
	return false
}

type conn struct {
	net.Conn
	link *cutLink
}

func (c conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if !c.link.carry(n) {
		_ = c.Close()
		return 0, net.ErrClosed
	}
	return n, err
}

func (c conn) Write(p []byte) (int, error) {
	time.Sleep(time.Duration(c.link.Delay.Load()))
	if !c.link.carry(len(p)) {
		_ = c.Close()
	}
	return c.Conn.Write(p)
}
