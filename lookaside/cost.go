package lookaside

import (
	"slices"
	"sync"
	"time"
)

const (
	// timingWindow is how many recent searches give a source's time. Their median
	// is used, so that a pause of the whole machine does not count against it.
	timingWindow = 9
	minTimings   = 3
	// hitMemory is roughly how many searches the hit rate remembers.
	hitMemory = 32
	// minHitRate keeps a run of stale files from ruling out a source that is far
	// quicker than the link.
	minHitRate = 1.0 / 16
	// probeInterval is how many blocks pass a costly source by between two probes.
	probeInterval = 16
)

// costs has an estimate for each size of block: a disc is slow to seek and
// quick to stream, and a link may be the other way round.
type costs [3]estimate

func (c *costs) of(w Want) *estimate {
	switch size := w.Block.BlockSize(); {
	case size <= 16<<10:
		return &c[0]
	case size <= 128<<10:
		return &c[1]
	}
	return &c[2]
}

// An estimate is what a source takes for each block that it delivers.
type estimate struct {
	mu       sync.Mutex
	timings  [timingWindow]time.Duration
	observed int
	missRate float64
	perHit   time.Duration
	passed   int
}

func (e *estimate) observe(took time.Duration, hit bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.timings[e.observed%timingWindow] = took
	e.observed++
	e.missRate *= 1 - 1.0/hitMemory
	if !hit {
		e.missRate += 1.0 / hitMemory
	}
	if e.observed >= minTimings {
		timings := e.timings
		recent := timings[:min(e.observed, timingWindow)]
		slices.Sort(recent)
		e.perHit = time.Duration(float64(recent[(len(recent)-1)/2]) / max(1-e.missRate, minHitRate))
	}
}

// judge says whether looking beats the link and, if not, whether it is time to measure again.
func (e *estimate) judge(linkCost time.Duration) (worthIt, probe bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if linkCost <= 0 || e.perHit <= linkCost {
		return true, false
	}
	e.passed++
	return false, e.passed%probeInterval == 0
}
