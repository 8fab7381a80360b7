package transport

import (
	"context"
	"errors"
	"time"
)

// headStart is how long an address is tried alone before the next is tried beside it.
const headStart = time.Second

// dialAny returns the first connection that it gets. An address has its turn
// once that before it has failed, or has had its head start.
func dialAny(ctx context.Context, addresses []string, dial func(context.Context, string) (*Conn, error)) (*Conn, error) {
	type result struct {
		conn *Conn
		err  error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var (
		results = make(chan result)
		open    int
		failure error
	)
	for len(addresses) > 0 || open > 0 {
		var next <-chan time.Time
		if len(addresses) > 0 {
			go func(address string) {
				conn, err := dial(ctx, address)
				results <- result{conn, err}
			}(addresses[0])
			addresses, open, next = addresses[1:], open+1, time.After(headStart)
		}
		select {
		case <-next:
		case r := <-results:
			if open--; r.err == nil {
				go func(late int) {
					for range late {
						if r := <-results; r.err == nil {
							_ = r.conn.Close()
						}
					}
				}(open)
				return r.conn, nil
			}
			// One stranger in the list is no reason to give up on those that are down.
			if failure == nil || errors.Is(failure, ErrWrongServer) {
				failure = r.err
			}
		}
	}
	return nil, failure
}
