package testbed_test

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// These tests ask only that a link is never too fast, which no load can break.

type echo struct {
	*testbed.Link
	t     *testing.T
	heard atomic.Int64
}

func newEcho(t *testing.T, shape testbed.Shape) *echo {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	cfstest.Check(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	link, err := testbed.NewLink(listener.Addr().String(), shape, testbed.LinkOptions{})
	cfstest.Check(t, err)
	t.Cleanup(link.Close)
	e := &echo{Link: link, t: t}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				_, _ = io.Copy(conn, io.TeeReader(conn, e))
				_ = conn.Close()
			}()
		}
	}()
	return e
}

func (e *echo) Write(p []byte) (int, error) {
	e.heard.Add(int64(len(p)))
	return len(p), nil
}

func (e *echo) say(text string) *net.TCPConn {
	conn, err := net.Dial("tcp", e.Addr())
	cfstest.Check(e.t, err)
	e.t.Cleanup(func() { _ = conn.Close() })
	_, err = io.WriteString(conn, text)
	cfstest.Check(e.t, err)
	return conn.(*net.TCPConn)
}

func (e *echo) expect(conn net.Conn, want string) {
	e.t.Helper()
	got := make([]byte, len(want))
	cfstest.Check(e.t, conn.SetReadDeadline(time.Now().Add(time.Minute)))
	if _, err := io.ReadFull(conn, got); err != nil || string(got) != want {
		e.t.Fatalf("read %q, %v; want %q", got, err, want)
	}
}

func (e *echo) expectSilence(conn net.Conn) {
	e.t.Helper()
	cfstest.Check(e.t, conn.SetReadDeadline(time.Now().Add(100*time.Millisecond)))
	if n, err := conn.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		e.t.Fatalf("read %d bytes, %v; want silence", n, err)
	}
}

func (e *echo) bounce(conn *net.TCPConn, size int) {
	sent := make([]byte, size)
	_, _ = rand.Read(sent)
	go func() {
		_, _ = conn.Write(sent)
		_ = conn.CloseWrite()
	}()
	if got, err := io.ReadAll(conn); err != nil || !bytes.Equal(got, sent) {
		e.t.Errorf("%d of %d bytes came back, or wrong ones: %v", len(got), size, err)
	}
}

func TestLinkDeliversAndCountsEveryByte(t *testing.T) {
	const size = 3 << 20
	for _, shape := range []testbed.Shape{{}, {RoundTrip: 10 * time.Millisecond}, {Rate: 100 * testbed.Mbps}} {
		t.Run(shape.String(), func(t *testing.T) {
			e := newEcho(t, shape)
			e.bounce(e.say(""), size)
			if got := e.Traffic(); got != (testbed.Traffic{ToServer: size, FromServer: size}) {
				t.Errorf("counted %+v", got)
			}
		})
	}
}

func TestConnectionsShareTheRate(t *testing.T) {
	e := newEcho(t, testbed.Shape{})
	conns := []*net.TCPConn{e.say("a"), e.say("a"), e.say("a"), e.say("a")}
	for _, conn := range conns {
		e.expect(conn, "a")
	}
	cfstest.Check(t, e.SetShape(testbed.Shape{Rate: 8 * testbed.Mbps}))
	start := time.Now()
	var all sync.WaitGroup
	for _, conn := range conns {
		all.Go(func() { e.bounce(conn, 100_000) })
	}
	all.Wait()
	if took := time.Since(start); took < 400*time.Millisecond {
		t.Errorf("400 KB crossed 8 Mb/s in %s", took)
	}
}

func TestConnectingCostsARoundTrip(t *testing.T) {
	const roundTrip = 100 * time.Millisecond
	e := newEcho(t, testbed.Shape{RoundTrip: roundTrip})
	start := time.Now()
	e.expect(e.say("hello"), "hello")
	if took := time.Since(start); took < 2*roundTrip {
		t.Errorf("connecting and one exchange took %s", took)
	}
}

func TestCutIsSilentAndRestoreLosesNothing(t *testing.T) {
	e := newEcho(t, testbed.Shape{})
	old := e.say("a")
	e.expect(old, "a")
	e.Cut()
	_, err := io.WriteString(old, "b")
	cfstest.Check(t, err)
	fresh := e.say("c")
	e.expectSilence(old)
	e.expectSilence(fresh)
	if heard := e.heard.Load(); heard != 1 {
		t.Errorf("the server heard %d bytes", heard)
	}
	e.Restore()
	e.expect(old, "b")
	e.expect(fresh, "c")
}

func TestLostReplyNeverArrivesAfterAReset(t *testing.T) {
	e := newEcho(t, testbed.Shape{})
	conn := e.say("a")
	e.expect(conn, "a")
	e.LoseReplies()
	_, err := io.WriteString(conn, "b")
	cfstest.Check(t, err)
	cfstest.Eventually(t, "the request", func() bool { return e.heard.Load() == 2 })
	e.expectSilence(conn)
	e.Reset()
	e.Restore()
	cfstest.Check(t, conn.SetReadDeadline(time.Now().Add(time.Minute)))
	if n, err := conn.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("read %d bytes, %v; want a reset", n, err)
	}
	e.expect(e.say("c"), "c")
}
