package braid

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/net/sockopt"
	"golang.org/x/sync/errgroup"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	// As in TLS, the stream does not begin as a lane does.
	data[0] = 0x16
	return data
}

// echo starts a server that sends back all that it reads.
func echo(t *testing.T) (dial func(context.Context) (net.Conn, error)) {
	raw, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	l := Listen(raw)
	t.Cleanup(func() { _ = l.Close() })
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go func() {
				_, _ = io.Copy(struct{ io.Writer }{conn}, struct{ io.Reader }{conn})
				_ = conn.Close()
			}()
		}
	}()
	return func(ctx context.Context) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", l.Addr().String())
	}
}

func connect(t *testing.T, dial, lane func(context.Context) (net.Conn, error)) *Conn {
	trunk, err := dial(t.Context())
	must(t, err)
	c := Dialled(trunk, lane)
	t.Cleanup(func() { _ = c.Close() })
	exchange(t, c, noise(0, 100), func() {})
	return c
}

// exchange sends data in pieces, with a call between each two, and checks that it comes back.
func exchange(t *testing.T, c *Conn, data []byte, between func()) {
	t.Helper()
	var both errgroup.Group
	both.Go(func() error {
		for piece := range slices.Chunk(data, 10_000) {
			if _, err := c.Write(piece); err != nil {
				return err
			}
			between()
		}
		return nil
	})
	got := make([]byte, len(data))
	_, err := io.ReadFull(c, got)
	must(t, errors.Join(err, both.Wait()))
	if !bytes.Equal(got, data) {
		t.Fatal("other bytes came back")
	}
}

func (c *Conn) locked(do func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	do()
}

func (c *Conn) awaitLanes(t *testing.T, want int) {
	t.Helper()
	for start, settled := time.Now(), false; !settled; time.Sleep(time.Millisecond) {
		c.locked(func() { settled = len(c.lanes) == want && c.joining == 0 })
		if time.Since(start) > time.Minute {
			t.Fatalf("it does not come to %d lanes", want)
		}
	}
}

func TestStreamIsWholeWhileLanesComeAndGo(t *testing.T) {
	dial := echo(t)
	c, random := connect(t, dial, dial), rand.New(rand.NewPCG(1, 1))
	pieces := 0
	exchange(t, c, noise(1, 3<<20), func() {
		if pieces++; pieces == 20 {
			// The trunk still has bytes under way.
			c.locked(func() { c.openUpTo(1) })
			for braided := false; !braided; time.Sleep(time.Millisecond) {
				c.locked(func() { braided = c.braided })
			}
		}
		switch random.IntN(20) {
		case 0:
			c.locked(func() { c.openUpTo(8) })
		case 1:
			c.narrow()
		case 2:
			// As if every lane were slow to mend a loss.
			c.locked(func() {
				for _, l := range c.lanes {
					c.rescue(l, time.Now().Add(time.Hour))
				}
			})
		}
	})
	c.locked(func() {
		if c.sent == 0 {
			t.Error("the lanes were not used")
		}
	})
}

func TestIdleConnKeepsOneLaneAndItsDeadline(t *testing.T) {
	dial := echo(t)
	c := connect(t, dial, dial)
	c.locked(func() { c.openUpTo(5) })
	c.awaitLanes(t, 5)
	c.narrow()
	c.awaitLanes(t, 1)
	exchange(t, c, noise(2, 100), func() {})
	must(t, c.SetReadDeadline(time.Now().Add(time.Millisecond)))
	if _, err := c.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a read with nothing to come gives %v", err)
	}
}

// Several servers may stand behind one address.
func TestLanesThatReachAnotherServerChangeNothing(t *testing.T) {
	c := connect(t, echo(t), echo(t))
	c.locked(func() { c.openUpTo(3) })
	c.awaitLanes(t, 0)
	exchange(t, c, noise(3, 100_000), func() {})
}

func TestBrokenLaneEndsTheStream(t *testing.T) {
	dial := echo(t)
	c := connect(t, dial, dial)
	c.locked(func() { c.openUpTo(3) })
	c.awaitLanes(t, 3)
	c.locked(func() { _ = c.lanes[1].Close() })
	if n, err := c.Read(make([]byte, 1)); err == nil {
		t.Errorf("it reads %d bytes", n)
	}
}

func TestOnlyLossWithNoQueueOpensLanes(t *testing.T) {
	const ms = time.Millisecond
	far := func(own, receivers time.Duration, lost uint32) sockopt.State {
		return sockopt.State{Shortest: 40 * ms, RoundTrip: own, ReceiversRoundTrip: receivers, OutOfOrder: lost}
	}
	for name, c := range map[string]struct {
		looks []sockopt.State
		opens bool
	}{
		"a random loss":               {[]sockopt.State{far(42*ms, 45*ms, 0), far(42*ms, 150*ms, 1)}, true},
		"no loss":                     {[]sockopt.State{far(42*ms, 45*ms, 0), far(42*ms, 45*ms, 0)}, false},
		"a download overruns a queue": {[]sockopt.State{far(42*ms, 220*ms, 0), far(60*ms, 230*ms, 9)}, false},
		"an upload overruns a queue":  {[]sockopt.State{{Shortest: 40 * ms, RoundTrip: 230 * ms, Resent: 9}}, false},
		"a loss on the same machine":  {[]sockopt.State{{Shortest: ms / 20, RoundTrip: ms, Resent: 1}}, false},
		"a system that does not tell": {[]sockopt.State{{}}, false},
	} {
		var r record
		if opens := slices.ContainsFunc(c.looks, r.losesAtRandom); opens != c.opens {
			t.Errorf("%s: got %v", name, opens)
		}
	}
}

func FuzzFrame(f *testing.F) {
	f.Add(frame{1 << 40, []byte("data")}.encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if got, err := readFrame(bytes.NewReader(data)); err == nil && !bytes.HasPrefix(data, got.encode()) {
			t.Errorf("%x is read as %v", data, got)
		}
	})
}
