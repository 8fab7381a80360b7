package server

import (
	"testing"
	"time"
)

func TestWrongClockMovesCollectionByDaysAndAgesNoPin(t *testing.T) {
	now := time.Now()
	for _, wrong := range []time.Time{now.AddDate(10, 0, 0), time.Unix(0, 0)} {
		r := regime{every: DefaultCollectEvery, clock: now}
		if r.begin(wrong); r.clock.Sub(now).Abs() > longestLeap+r.every || now.Sub(r.atLeast(wrong)) > longestLeap {
			t.Errorf("at %v the clock is %v, and a pin is from %v", wrong, r.clock, r.atLeast(wrong))
		}
		if r.begin(now); r.clock.Sub(now).Abs() > r.every {
			t.Errorf("with the right time again it is %v", r.clock)
		}
	}
}
