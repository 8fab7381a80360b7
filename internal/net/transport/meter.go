package transport

import (
	"context"
	"math"
	"sync"
	"sync/atomic"
	"time"
)

// A Meter counts a link's traffic, caps it, and estimates its speed. The zero Meter is
// ready, and safe for concurrent use.
type Meter struct {
	Up, Down Cap

	sent, received atomic.Int64
	// calls counts those that are being timed.
	calls atomic.Int64

	mu        sync.Mutex
	roundTrip time.Duration
	// bytes and seconds are decaying sums over recent transfers.
	bytes, seconds float64
}

// An Estimate describes a link.
type Estimate struct {
	RoundTrip time.Duration
	// Rate is in bytes a second, towards the client.
	Rate float64
	// Guessed says that no transfer has measured the rate yet.
	Guessed bool
}

// In returns how many bytes the link carries in the given time.
func (e Estimate) In(d time.Duration) int64 { return int64(e.Rate * d.Seconds()) }

// Seconds returns how long some bytes take at a rate, in tenths rounded up, or zero if the rate is.
func Seconds(bytes int64, rate float64) float64 {
	if rate <= 0 || bytes <= 0 {
		return 0
	}
	return math.Ceil(10*float64(bytes)/rate) / 10
}

// Sent counts the bytes sent, TLS included.
func (m *Meter) Sent() int64 { return m.sent.Load() }

// Received counts the bytes received, TLS included.
func (m *Meter) Received() int64 { return m.received.Load() }

// Busy reports whether a call is under way.
func (m *Meter) Busy() bool { return m.calls.Load() > 0 }

// near is the round trip below which a link may be a LAN.
const near = 3 * time.Millisecond

// Estimate returns the present estimate. Before any transfer it guesses a LAN
// if the server is near, and else a modest link.
func (m *Meter) Estimate() Estimate {
	m.mu.Lock()
	defer m.mu.Unlock()
	e := m.estimate()
	e.Rate = m.Down.Bound(e.Rate)
	return e
}

func (m *Meter) estimate() Estimate {
	const lan, modest = 100 << 20, 400 << 10
	switch {
	case m.seconds > 0:
		return Estimate{m.roundTrip, m.bytes / m.seconds, false}
	case m.roundTrip > 0 && m.roundTrip < near:
		return Estimate{m.roundTrip, lan, true}
	}
	return Estimate{m.roundTrip, modest, true}
}

// Reset starts the estimates again from one round trip, on a new connection.
func (m *Meter) Reset(roundTrip time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.roundTrip, m.bytes, m.seconds = roundTrip, 0, 0
}

// Time measures a call that is made with the returned context. Call done when its
// answer is complete, and end ctx when the call has ended in any way.
func (m *Meter) Time(ctx context.Context) (_ context.Context, done func()) {
	m.calls.Add(1)
	context.AfterFunc(ctx, func() { m.calls.Add(-1) })
	start, before, timing := time.Now(), m.Received(), new(callTiming)
	return context.WithValue(ctx, timingKey{}, timing), func() { m.observe(time.Since(start), timing.work, m.Received()-before) }
}

func (m *Meter) observe(took, work time.Duration, bytes int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.roundTrip = min(m.roundTrip, took)
	flowing := max(took-m.roundTrip, took/8)
	if m.roundTrip < near && work > flowing/2 {
		// The link waited for the processors, so it can only have been underrated.
		if flowing = max(flowing-work, took/8); float64(bytes)/flowing.Seconds() < m.estimate().Rate {
			return
		}
	}
	// A small answer says something of the rate only if it was slow to come.
	if bytes >= 64<<10 || bytes >= 16<<10 && flowing > 10*time.Millisecond || bytes >= 2<<10 && flowing > 150*time.Millisecond {
		const memory = 0.7
		m.bytes = m.bytes*memory + float64(bytes)
		m.seconds = m.seconds*memory + flowing.Seconds()
	}
}
