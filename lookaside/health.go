package lookaside

import (
	"sync"
	"sync/atomic"
)

const (
	// maxFailures is how many errors in a row set a source aside. One bad sector should not.
	maxFailures = 3
	// maxBackoff bounds, as a power of two, how many polls a failing source rests.
	maxBackoff = 6
)

// A health says whether a source is set aside, and for how long. Each relapse
// doubles the rest, until a hit shows that the source works.
type health struct {
	aside atomic.Pointer[error]

	mu       sync.Mutex
	failures int
	relapses int
	restLeft int // in polls
}

func (h *health) usable() bool { return h.aside.Load() == nil }

func (h *health) trouble() error {
	if why := h.aside.Load(); why != nil {
		return *why
	}
	return nil
}

func (h *health) succeeded() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.usable() {
		h.failures, h.relapses = 0, 0
	}
}

// failed counts an error and reports whether there have been too many.
func (h *health) failed() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.failures++
	return h.failures >= maxFailures
}

// setAside reports whether the source was usable until now.
func (h *health) setAside(why error) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.usable() {
		return false
	}
	h.aside.Store(&why)
	h.restLeft = 1 << h.relapses
	h.relapses = min(h.relapses+1, maxBackoff)
	return true
}

// rest counts a poll at which the source looked well.
func (h *health) rest() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.usable() {
		return
	}
	if h.restLeft--; h.restLeft <= 0 {
		h.failures = 0
		h.aside.Store(nil)
	}
}
