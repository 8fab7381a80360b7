package index

import "time"

const (
	// fatStep is the resolution of FAT's times.
	fatStep = 2 * time.Second
	// fineStep covers exFAT's resolution and a tick of the kernel's clock.
	fineStep = 20 * time.Millisecond
	// Time zones differ by multiples of zoneStep, and at most by maxZoneShift.
	zoneStep     = 15 * time.Minute
	maxZoneShift = 26 * time.Hour
)

// timeToSettle is how long to wait until another write to any of the files
// would give it a new time. A file hashed sooner could change unnoticed.
func timeToSettle(entries []*Entry, now time.Time) time.Duration {
	var wait time.Duration
	for _, e := range entries {
		step := fineStep
		if e.ModTime.Nanosecond() == 0 {
			step += fatStep
		}
		if age := now.Sub(e.ModTime); age > -step && age < step {
			wait = max(wait, step-age)
		}
	}
	return wait
}

// zoneShift reports whether now could be the time then, as FAT shows it in some
// time zone, and returns the difference between the zones. The file was last
// seen to have the time then at checked.
func zoneShift(then, now, checked time.Time) (time.Duration, bool) {
	difference := time.Duration(toNanos(now) - toNanos(then))
	shift := difference.Round(zoneStep)
	rounding := (difference - shift).Abs()
	if shift.Abs() > maxZoneShift {
		return 0, false
	}
	if rounding == 0 {
		return shift, true
	}
	// Copying a tree to a coarser file system rounds its times. That would also
	// hide an edit made just after the last check.
	for _, step := range []time.Duration{10 * time.Millisecond, time.Second, fatStep} {
		if rounding < step && onStep(now, step) && !onStep(then, step) {
			return shift, checked.Sub(then).Abs() > 2*step
		}
	}
	return 0, false
}

func onStep(t time.Time, step time.Duration) bool { return toNanos(t)%int64(step) == 0 }
