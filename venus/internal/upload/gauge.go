package upload

import (
	"math"
	"sync"
	"time"
)

// A Gauge measures how fast content leaves while some does. It counts the content's own
// bytes, so compression and deltas make it higher than the link's rate. The zero Gauge is ready.
type Gauge struct {
	mu sync.Mutex
	// bytes and seconds are decaying sums.
	bytes, seconds float64
}

// note adds what has left since a time, and moves that time on.
func (g *Gauge) note(bytes int, since *time.Time) {
	const memorySeconds = 5
	took := time.Since(*since).Seconds()
	*since = time.Now()
	g.mu.Lock()
	defer g.mu.Unlock()
	kept := math.Exp(-took / memorySeconds)
	g.bytes, g.seconds = g.bytes*kept+float64(bytes), g.seconds*kept+took
}

// Rate is in bytes a second, or zero until enough has left to tell: buffers take the first bytes at once.
func (g *Gauge) Rate() float64 {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.bytes < leastSlice/4 || g.seconds < 0.25 {
		return 0
	}
	return g.bytes / g.seconds
}

// Reset forgets what has been measured.
func (g *Gauge) Reset() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.bytes, g.seconds = 0, 0
}
