package rpc

import (
	"sync"
	"sync/atomic"
	"time"
)

// A Meter counts a link's traffic and estimates its speed. The zero Meter is
// ready, and safe for concurrent use.
type Meter struct {
	sent, received atomic.Int64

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

// Sent counts the bytes sent, TLS included.
func (m *Meter) Sent() int64 { return m.sent.Load() }

// Received counts the bytes received, TLS included.
func (m *Meter) Received() int64 { return m.received.Load() }

// Estimate returns the present estimate. Before any transfer it guesses a
// modest link, on which a wrong guess costs little either way.
func (m *Meter) Estimate() Estimate {
	const guess = 400 << 10
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.seconds == 0 {
		return Estimate{m.roundTrip, guess, true}
	}
	return Estimate{m.roundTrip, m.bytes / m.seconds, false}
}

// Reset starts the estimates again from one round trip, on a new connection.
func (m *Meter) Reset(roundTrip time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.roundTrip, m.bytes, m.seconds = roundTrip, 0, 0
}

// Time measures a call: call the result when its answer is complete.
func (m *Meter) Time() (done func()) {
	start, before := time.Now(), m.Received()
	return func() { m.observe(time.Since(start), m.Received()-before) }
}

func (m *Meter) observe(took time.Duration, bytes int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.roundTrip = min(m.roundTrip, took)
	// A small answer says something of the rate only if it was slow to come.
	flowing := max(took-m.roundTrip, took/8)
	if bytes >= 16<<10 || bytes >= 2<<10 && flowing > 150*time.Millisecond {
		const memory = 0.7
		m.bytes = m.bytes*memory + float64(bytes)
		m.seconds = m.seconds*memory + flowing.Seconds()
	}
}
