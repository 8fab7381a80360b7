package transport

import (
	"context"
	"errors"
	"testing"
)

func TestDiallingPassesOverThoseThatFailOrHang(t *testing.T) {
	down := errors.New("down")
	dial := func(ctx context.Context, address string) (*Conn, error) {
		switch address {
		case "down":
			return nil, down
		case "stranger":
			return nil, ErrWrongServer
		case "silent":
			<-ctx.Done()
			return nil, ErrSilent
		}
		return &Conn{Address: address}, nil
	}
	if conn, err := dialAny(t.Context(), []string{"down", "silent", "stranger", "up"}, dial); err != nil || conn.Address != "up" {
		t.Errorf("got %v, %v", conn, err)
	}
	// A wrong server ends a mount, which one that is down must not.
	if _, err := dialAny(t.Context(), []string{"stranger", "down", "stranger"}, dial); !errors.Is(err, down) {
		t.Errorf("got %v", err)
	}
}
