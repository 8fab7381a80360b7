package peers

import "time"

const (
	// One measurement may have met a busy machine or link, and a way that is
	// thought slow is not used and so not corrected. So the first are repeated soon.
	probeSoon  = 10 * time.Second
	probeEvery = 10 * time.Minute
	// A probe gives way to other traffic for this long at most.
	probeDelay = time.Minute
)

// A schedule says when a link is to be measured. The zero schedule says at once.
type schedule struct {
	next  time.Time
	pause time.Duration
}

func (s *schedule) due(now time.Time, busy bool) bool {
	if busy {
		return now.After(s.next.Add(probeDelay))
	}
	return now.After(s.next)
}

func (s *schedule) measured(now time.Time) {
	s.pause = min(max(4*s.pause, probeSoon), probeEvery)
	s.next = now.Add(s.pause)
}
