package transport

import (
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

// A Cap limits the traffic in one direction. The zero Cap sets no limit, and is safe for concurrent use.
type Cap struct{ limiter atomic.Pointer[rate.Limiter] }

// Set takes bytes a second, or zero for no limit. It applies at once to open connections.
func (c *Cap) Set(perSecond int64) {
	if perSecond <= 0 {
		c.limiter.Store(nil)
		return
	}
	// Bytes pass in portions of a tenth of a second, so that a slow link never seems silent.
	portion := min(max(perSecond/10, 1), MaxMessage)
	c.limiter.Store(rate.NewLimiter(rate.Limit(perSecond), int(portion)))
}

// Get returns what was set.
func (c *Cap) Get() int64 {
	if limiter := c.limiter.Load(); limiter != nil {
		return int64(limiter.Limit())
	}
	return 0
}

// Bound returns a rate, or the limit if that is lower.
func (c *Cap) Bound(perSecond float64) float64 {
	if limit := c.Get(); limit > 0 {
		return min(perSecond, float64(limit))
	}
	return perSecond
}

// pass reads or writes up to one portion of p, and then waits for as long as that may take.
func (c *Cap) pass(p []byte, move func([]byte) (int, error)) (int, error) {
	limiter := c.limiter.Load()
	if limiter == nil {
		return move(p)
	}
	n, err := move(p[:min(len(p), limiter.Burst())])
	time.Sleep(limiter.ReserveN(time.Now(), n).Delay())
	return n, err
}
