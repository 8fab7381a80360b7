// Package wire carries TCP streams in one direction at a set rate and delay.
package wire

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// segment is the payload of a TCP packet on Ethernet.
	segment = 1448
	// tick is the wire time moved at once. Less would cost more wake-ups.
	tick = 4 * time.Millisecond
	// queue is the wire time that may wait to be sent, as in a modem. It also
	// keeps the wire busy while a loaded machine is late to refill it.
	queue = 40 * time.Millisecond
	// Without a rate, these bound one read and the bytes under way.
	largestRead   = 256 << 10
	largestWindow = 32 << 20
)

// Pace is how a wire carries bytes. The zero Pace does not slow them.
type Pace struct {
	BytesPerSecond float64
	Delay          time.Duration
}

func (p Pace) bytesIn(d time.Duration) int { return int(p.BytesPerSecond * d.Seconds()) }

func (p Pace) readSize() int {
	if p.BytesPerSecond == 0 {
		return largestRead
	}
	return min(max(segment, p.bytesIn(tick)), largestRead)
}

// window is the most that one stream may have under way.
func (p Pace) window() int {
	if p.BytesPerSecond == 0 {
		return largestWindow
	}
	return p.bytesIn(p.Delay+2*queue) + 2*p.readSize()
}

// A Wire is one direction of a link, shared by all its streams. The zero Wire
// is open and unshaped.
type Wire struct {
	carried atomic.Int64

	mu   sync.Mutex
	pace Pace
	// idleAt is when the last byte accepted will have left.
	idleAt time.Time
	// reopened is nil unless the wire is blocked.
	reopened chan struct{}
}

// Carried counts the bytes that have reached the far end.
func (w *Wire) Carried() int64 { return w.carried.Load() }

// Pace returns the present pace.
func (w *Wire) Pace() Pace {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.pace
}

// SetPace applies to the bytes that enter from now on.
func (w *Wire) SetPace(p Pace) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.pace = p
}

// Block lets nothing arrive until Unblock.
func (w *Wire) Block() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.reopened == nil {
		w.reopened = make(chan struct{})
	}
}

// Unblock lets the streams go on where they stopped.
func (w *Wire) Unblock() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.reopened != nil {
		close(w.reopened)
		w.reopened = nil
	}
}

// AwaitOpen waits while the wire is blocked.
func (w *Wire) AwaitOpen(ctx context.Context) error {
	w.mu.Lock()
	reopened := w.reopened
	w.mu.Unlock()
	if reopened != nil {
		select {
		case <-reopened:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// reserve books the wire for n bytes. It returns when the queue has room for
// more, and when these arrive. Times follow from earlier bookings and not from
// wake-ups, so a late timer does not lower the rate.
func (w *Wire) reserve(n int) (room, arrival time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := time.Now()
	if w.idleAt.Before(now) {
		w.idleAt = now
	}
	if w.pace.BytesPerSecond > 0 {
		w.idleAt = w.idleAt.Add(time.Duration(float64(n) / w.pace.BytesPerSecond * float64(time.Second)))
	}
	if w.idleAt.Sub(now) > queue {
		// Letting the queue half empty saves a wake-up for each packet.
		room = w.idleAt.Add(-queue / 2)
	}
	return room, w.idleAt.Add(w.pace.Delay)
}

// SleepUntil waits for the time t.
func SleepUntil(ctx context.Context, t time.Time) error {
	if d := time.Until(t); d > 0 {
		timer := time.NewTimer(d)
		defer timer.Stop()
		select {
		case <-timer.C:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}
