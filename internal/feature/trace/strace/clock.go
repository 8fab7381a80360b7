package strace

import (
	"strings"
	"time"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

// A clock turns the stamps of -t, -tt, -ttt and -r into times from the start.
type clock struct {
	started   bool
	last, now time.Duration
}

func (c *clock) read(stamp string) time.Duration {
	// No gap between two calls is as long as the time from 1970 to strace.
	const day, longestGap = 24 * time.Hour, 1e8 * time.Second
	if stamp == "" {
		return c.now
	}
	var t time.Duration
	for part := range strings.SplitSeq(stamp, ":") {
		seconds, _ := trace.ParseSeconds(part)
		t = 60*t + seconds
	}
	ofDay, step := strings.Contains(stamp, ":"), t-c.last
	switch {
	case !ofDay && t < longestGap:
		step = t
	case !c.started:
		step = 0
	case ofDay && step < -day/2:
		step += day
	case step < 0 && step > -time.Second:
		// Lines are stamped before they are put in order.
		return c.now
	}
	c.started, c.last, c.now = true, t, max(c.now, c.now+step)
	return c.now
}
