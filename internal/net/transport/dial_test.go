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
