// Package cutlink runs a server in a test's own process, behind a link that the test can cut.
package cutlink

import (
	"context"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/server"
)

// A Link leads to one server.
type Link struct {
	// Data is the server's folder, and Delay is added to each write. Set them before Start or Connect.
	Data  string
	Delay time.Duration

	t      *testing.T
	server *server.Server
	key    *rpc.Key

	mu      sync.Mutex
	address string
	// The link is cut once carried reaches next, unless that is zero.
	carried, next, every int64
	cuts                 int
}

// New starts a server, which ends with the test.
func New(t *testing.T) *Link {
	l := &Link{t: t, Data: t.TempDir()}
	l.Start()
	t.Cleanup(l.Stop)
	var err error
	l.key, err = rpc.LoadKey(l.server.AdminKeyPath())
	l.must(err)
	return l
}

func (l *Link) must(err error) {
	if err != nil {
		l.t.Fatal(err)
	}
}

func (l *Link) locked(do func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	do()
}

// Start follows Stop.
func (l *Link) Start() {
	s, err := server.Open(l.Data, server.Options{})
	l.must(err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	l.must(err)
	go func() { _ = s.Serve(listener) }()
	l.server = s
	l.locked(func() { l.address = listener.Addr().String() })
}

// Stop ends the server, if it runs.
func (l *Link) Stop() {
	if l.server != nil {
		l.locked(func() { l.address = "" })
		l.must(l.server.Close())
		l.server = nil
	}
}

// Dialer connects as the administrator.
func (l *Link) Dialer() rpc.Dialer {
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
func (l *Link) Connect(patience time.Duration) *remote.Client {
	client, err := remote.Connect(l.t.Context(), l.Dialer(), server.DefaultVolume, patience)
	l.must(err)
	return client
}

// CutAfter breaks a connection once, when so many more bytes have crossed the link either way.
func (l *Link) CutAfter(bytes int64) { l.locked(func() { l.next, l.every = l.carried+bytes, 0 }) }

// CutEvery does so again and again.
func (l *Link) CutEvery(bytes int64) { l.locked(func() { l.next, l.every = l.carried+bytes, bytes }) }

// Cuts counts the cuts so far.
func (l *Link) Cuts() (n int) {
	l.locked(func() { n = l.cuts })
	return n
}

// Carried counts the bytes so far.
func (l *Link) Carried() (n int64) {
	l.locked(func() { n = l.carried })
	return n
}

// carry counts bytes, and reports whether they get through.
func (l *Link) carry(bytes int) bool {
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
	link *Link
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
	time.Sleep(c.link.Delay)
	if !c.link.carry(len(p)) {
		_ = c.Close()
	}
	return c.Conn.Write(p)
}
