package link

import (
	"crypto/ed25519"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/netutil"
	"google.golang.org/grpc"

	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitefile"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
)

// maxConnections counts strangers too, until TLS has turned them away.
const maxConnections = 256

// A Server answers the other sites.
type Server struct {
	sitepb.UnimplementedSitesServer
	keys    []ed25519.PublicKey
	answer  func(from int, request *sitepb.Request) (*sitepb.Reply, error)
	grpc    *grpc.Server
	inbox   inbox
	running sync.WaitGroup
}

// NewServer listens nowhere yet.
func NewServer(file *sitefile.File, answer func(from int, request *sitepb.Request) (*sitepb.Reply, error)) (*Server, error) {
	s := &Server{answer: answer, inbox: inbox{make(chan net.Conn), make(chan struct{}), new(sync.Once)}}
	for _, m := range file.Members {
		s.keys = append(s.keys, m.Key)
	}
	options, err := transport.SiteOptions(file.Identity, slices.Delete(slices.Clone(s.keys), file.Self, file.Self+1))
	if err != nil {
		return nil, err
	}
	s.grpc = grpc.NewServer(append(options, grpc.WaitForHandlers(true), grpc.ConnectionTimeout(transport.DeadAfter))...)
	sitepb.RegisterSitesServer(s.grpc, s)
	s.running.Go(func() { _ = s.grpc.Serve(netutil.LimitListener(s.inbox, maxConnections)) })
	return s, nil
}

// Call implements sitepb.SitesServer.
func (s *Server) Call(stream sitepb.Sites_CallServer) error {
	request := new(sitepb.Request)
	if err := receive(stream.Recv, request); err != nil {
		return err
	}
	// TLS has let no other key in.
	caller := transport.Caller(stream.Context())
	reply, err := s.answer(slices.IndexFunc(s.keys, func(key ed25519.PublicKey) bool { return key.Equal(caller) }), request)
	if err != nil {
		return err
	}
	return send(stream.Send, reply)
}

// Share returns a listener for clients. The connections of other sites end there at their first read, and go on here.
func (s *Server) Share(l net.Listener) net.Listener { return shared{l, s.inbox} }

// Listen answers on l, until Close.
func (s *Server) Listen(l net.Listener) {
	s.running.Go(func() {
		<-s.inbox.closed
		_ = l.Close()
	})
	s.running.Go(func() {
		for sorter, turns := s.Share(l), make(chan struct{}, maxConnections); ; {
			conn, err := sorter.Accept()
			if err != nil {
				select {
				case <-s.inbox.closed:
					return
				case <-time.After(100 * time.Millisecond):
					continue
				}
			}
			turns <- struct{}{}
			go func() {
				_ = conn.SetDeadline(time.Now().Add(dialPatience))
				_, _ = conn.Read(make([]byte, 1))
				_ = conn.Close()
				<-turns
			}()
		}
	})
}

// Close ends all connections, and waits for the calls under way.
func (s *Server) Close() {
	_ = s.inbox.Close()
	s.grpc.Stop()
	s.running.Wait()
}

// An inbox is a listener whose connections were accepted elsewhere.
type inbox struct {
	conns   chan net.Conn
	closed  chan struct{}
	closing *sync.Once
}

func (in inbox) Addr() net.Addr { return new(net.TCPAddr) }

func (in inbox) Close() error {
	in.closing.Do(func() { close(in.closed) })
	return nil
}

func (in inbox) Accept() (net.Conn, error) {
	select {
	case conn := <-in.conns:
		return conn, nil
	case <-in.closed:
		return nil, net.ErrClosed
	}
}

func (in inbox) deliver(conn net.Conn) {
	select {
	case in.conns <- conn:
		return
	case <-in.closed:
	case <-time.After(dialPatience):
	}
	_ = conn.Close()
}

type shared struct {
	net.Listener
	inbox inbox
}

func (l shared) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &sortedConn{Conn: conn, inbox: l.inbox}, nil
}

// A sortedConn hands its connection on if the first byte is the marker.
type sortedConn struct {
	net.Conn
	inbox  inbox
	sorted bool
	gone   atomic.Bool
}

func (c *sortedConn) Read(p []byte) (int, error) {
	if c.gone.Load() {
		return 0, io.EOF
	} else if c.sorted || len(p) == 0 {
		return c.Conn.Read(p)
	}
	n, err := c.Conn.Read(p[:1])
	if c.sorted = n > 0; n == 0 || p[0] != marker {
		return n, err
	}
	c.gone.Store(true)
	c.inbox.deliver(c.Conn)
	return 0, io.EOF
}

func (c *sortedConn) Write(p []byte) (int, error) {
	if c.gone.Load() {
		return 0, net.ErrClosed
	}
	return c.Conn.Write(p)
}

func (c *sortedConn) SetDeadline(t time.Time) error {
	if c.gone.Load() {
		return nil
	}
	return c.Conn.SetDeadline(t)
}

func (c *sortedConn) Close() error {
	if c.gone.Load() {
		return nil
	}
	return c.Conn.Close()
}
