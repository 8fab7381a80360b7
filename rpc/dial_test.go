package rpc

import (
	"errors"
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
