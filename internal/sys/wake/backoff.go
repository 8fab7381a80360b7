package wake

import (
	"context"
	"math/rand/v2"
	"time"
)

// A Backoff spaces out attempts at something that keeps failing. Pauses double from First up to
// Longest. Each is cut by up to a fifth at random, so that hosts that failed together do not retry together.
type Backoff struct {
	First, Longest time.Duration

	pauses int
}

// After returns the pause that follows so many earlier ones, for callers that keep their own count.
func (b *Backoff) After(pauses int) time.Duration {
	pause := b.Longest
	if b.First <= b.Longest>>pauses {
		pause = b.First << pauses
	}
	return pause - rand.N(pause/5+1)
}

// Next returns the next pause.
func (b *Backoff) Next() time.Duration {
	b.pauses++
	return b.After(b.pauses - 1)
}

// Sleep waits out the next pause, and reports whether ctx is still live.
func (b *Backoff) Sleep(ctx context.Context) bool { return Sleep(ctx, b.Next()) }

// Reset starts again from First.
func (b *Backoff) Reset() { b.pauses = 0 }
