package rpc

import (
	"context"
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
			// A key that names itself as the server serves both ends.
			key := fixedKey()
			key.Server = key.Public()
			config, err := key.TLSConfig()
			if err != nil {
				t.Fatal(err)
			}
			config.ClientAuth, config.SessionTicketsDisabled = tls.RequireAnyClientCert, true
			near, far := net.Pipe()
			go func() { _, _ = io.Copy(io.Discard, tls.Server(far, config)) }()
			d := Dialer{Key: key, DeadAfter: given, Net: func(context.Context, string) (net.Conn, error) { return near, nil }}
			conn, err := d.Dial(t.Context(), time.Second)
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
