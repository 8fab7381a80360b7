package rig

import (
	"context"
	"fmt"
	"time"
)

// Await polls until done holds or ctx ends. What names the thing waited for.
func Await(ctx context.Context, what string, done func() bool) error {
	start := time.Now()
	for !done() {
		// Pauses grow with the wait, so they add little to a measured time.
		pause := min(time.Millisecond+time.Since(start)/50, 100*time.Millisecond)
		select {
		case <-ctx.Done():
			return fmt.Errorf("waiting for %s: %w", what, ctx.Err())
		case <-time.After(pause):
		}
	}
	return nil
}
