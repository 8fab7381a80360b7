package transport

import (
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"
)

func TestALongRequestKeepsASilentLinkAliveOnlyWhileItMoves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		conn := &meteredConn{Conn: near, meter: new(Meter)}
		conn.patience.Store(int64(DeadAfter))
		const records = 60
		record := make([]byte, 16<<10)
		go func() {
			for range records {
				time.Sleep(time.Second)
				_, _ = far.Read(make([]byte, len(record)))
			}
		}()
		go func() {
			for err := error(nil); err == nil; {
				_, err = conn.Write(record)
			}
		}()
		start := time.Now()
		if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, ErrSilent) || time.Since(start) != records*time.Second+DeadAfter {
			t.Fatalf("%v after %v", err, time.Since(start))
		}
	})
}

func TestSilentServerIsDeadAfterFifteenSecondsOrTheTimeGiven(t *testing.T) {
	for given, want := range map[time.Duration]time.Duration{0: 15 * time.Second, time.Hour: time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			near, far := net.Pipe()
			// One key serves both ends.
			key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
			d := Dialer{Identity: key, DeadAfter: given}
			d.Accept = func(other ed25519.PublicKey) bool { return other.Equal(key.Public()) }
			d.Net = func(context.Context, string) (net.Conn, error) { return near, nil }
			config, err := d.TLSConfig()
			if err != nil {
				t.Fatal(err)
			}
			config.ClientAuth, config.SessionTicketsDisabled = tls.RequireAnyClientCert, true
			go func() { _, _ = io.Copy(io.Discard, tls.Server(far, config)) }()
			conn, err := d.Dial(t.Context(), []string{"server"}, time.Second)
			if err != nil {
				t.Fatal(err)
			}
			defer func() { _ = conn.Close() }()
			start := time.Now()
			if _, err := conn.raw.Read(make([]byte, 1)); !errors.Is(err, ErrSilent) || time.Since(start) != want {
				t.Errorf("%v after %v, want %v", err, time.Since(start), want)
			}
		})
	}
}

func TestCapHoldsEachWayAndNeverSeemsSilent(t *testing.T) {
	const perSecond, size = 2000, 200_000
	for _, way := range []string{"up", "down"} {
		synctest.Test(t, func(t *testing.T) {
			near, far := net.Pipe()
			defer func() { _ = near.Close() }()
			conn := &meteredConn{Conn: near, meter: new(Meter)}
			conn.patience.Store(int64(DeadAfter))
			want, start := size, time.Now()
			if way == "up" {
				// The request takes far longer than the patience, and only its end draws an answer.
				want = 1
				conn.meter.Up.Set(perSecond)
				go func() { _, _ = conn.Write(make([]byte, size)) }()
			} else {
				conn.meter.Down.Set(perSecond)
			}
			go func() {
				if way == "up" {
					_, _ = io.CopyN(io.Discard, far, size)
				}
				_, _ = far.Write(make([]byte, want))
			}()
			_, err := io.ReadFull(conn, make([]byte, want))
			if took := time.Since(start).Round(time.Second); err != nil || took != size/perSecond*time.Second {
				t.Errorf("%s: %v after %v", way, err, took)
			}
			// The writer is still waiting out its last portion.
			time.Sleep(time.Second)
		})
	}
}
