// Package watchdog makes calls that may never return, such as a read from a
// frozen device, without hanging the caller.
package watchdog

import (
	"context"
	"errors"
	"time"
)

// ErrStalled says that a call made no progress for too long.
var ErrStalled = errors.New("it does not answer")

// A Call is work for a goroutine that may have to be left behind.
type Call[T any] struct {
	// Work calls alive whenever it makes progress.
	Work func(alive func()) T
	// Limit is how long Work may go without progress.
	Limit time.Duration
	// Stalled, if set, is called at the limit, even if no one is waiting any more.
	Stalled func()
	// Discard, if set, gets a result that came too late.
	Discard func(T)
}

// Do waits until Work returns or stalls, or until ctx ends.
func (c Call[T]) Do(ctx context.Context) (T, error) {
	results := make(chan T)
	ctx, giveUp := context.WithCancelCause(ctx)
	defer giveUp(context.Canceled)
	dog := time.AfterFunc(c.Limit, func() {
		if c.Stalled != nil {
			c.Stalled()
		}
		giveUp(ErrStalled)
	})
	go func() {
		growStack(0)
		result := c.Work(func() { dog.Reset(c.Limit) })
		dog.Stop()
		select {
		case results <- result:
		case <-ctx.Done():
			if c.Discard != nil {
				c.Discard(result)
			}
		}
	}()
	select {
	case result := <-results:
		return result, nil
	case <-ctx.Done():
		var none T
		return none, context.Cause(ctx)
	}
}

// growStack enlarges a new goroutine's stack at once, while there is nothing on it to move.
// Hashing a block needs 22 KB, and growing to that deep inside a read costs more than the hash.
//
//go:noinline
func growStack(at int) byte {
	var frame [24 << 10]byte
	return frame[at]
}
