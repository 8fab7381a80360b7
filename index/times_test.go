package index

import (
	"fmt"
	"testing"
	"time"
)

const fatFiles = 40

// fill writes fatFiles files of one size, with times that vary in seconds and fraction.
func fill(t *testing.T, folder, text string, show func(time.Time) time.Time) {
	t.Helper()
	for i := range fatFiles {
		writeFile(t, folder, fmt.Sprint(i), fmt.Sprintf("%s %02d", text, i), show(longAgo.Add(time.Duration(i)*317*time.Millisecond+1)))
	}
}

func asFAT(zone time.Duration) func(time.Time) time.Time {
	return func(t time.Time) time.Time { return t.Truncate(fatStep).Add(zone) }
}

func exact(t time.Time) time.Time { return t }

func TestFATTimesCauseNoRehashAndHideNoEdit(t *testing.T) {
	tests := map[string]struct {
		before, after func(time.Time) time.Time
		// edit is the time of file 1 after an edit, relative to longAgo.
		edit time.Duration
	}{
		"another time zone":              {asFAT(0), asFAT(-7 * time.Hour), -7*time.Hour + fatStep},
		"Nepal":                          {asFAT(0), asFAT(345 * time.Minute), 345*time.Minute + fatStep},
		"an edit that undoes the shift":  {asFAT(0), asFAT(-time.Hour), 0},
		"an edit exactly one hour later": {asFAT(0), asFAT(0), time.Hour},
		"copied to FAT by Linux":         {exact, asFAT(0), 2 * fatStep},
		"copied to FAT by Windows":       {exact, asFAT(fatStep + time.Hour), time.Hour + 2*fatStep},
	}
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			folder := t.TempDir()
			fill(t, folder, "old", test.before)
			build(t, folder, Options{})
			fill(t, folder, "old", test.after)
			writeFile(t, folder, "1", "new 01", longAgo.Add(test.edit))

			report, x := build(t, folder, Options{})
			requireCurrent(t, x, folder)
			if report.Hashed > fatFiles/8 {
				t.Errorf("hashed %d of %d files", report.Hashed, fatFiles)
			}
			if report, _ := build(t, folder, Options{}); report.Written {
				t.Error("the new times were not recorded")
			}
		})
	}
}

func TestTreeRewrittenOneHourLaterIsNotTakenForATimeZone(t *testing.T) {
	folder := t.TempDir()
	fill(t, folder, "old", asFAT(0))
	build(t, folder, Options{})
	fill(t, folder, "new", asFAT(time.Hour))
	_, x := build(t, folder, Options{})
	requireCurrent(t, x, folder)
}

func TestRoundingDoesNotHideAnEditJustAfterIndexing(t *testing.T) {
	then := longAgo.Add(100 * time.Millisecond)
	if _, ok := zoneShift(then, longAgo, then.Add(time.Second)); ok {
		t.Error("trusted a rounded time of a file that was fresh when indexed")
	}
	if _, ok := zoneShift(then, longAgo, then.Add(time.Minute)); !ok {
		t.Error("distrusted a rounded time of a file that had settled")
	}
}

func TestFreshFilesAreHashedOnlyOnceTheirTimeStepHasPassed(t *testing.T) {
	now := longAgo.Add(500 * time.Millisecond)
	tests := map[string]struct {
		modTime time.Time
		want    time.Duration
	}{
		"FAT, rounded down": {longAgo, 1500*time.Millisecond + fineStep},
		"FAT, rounded up":   {longAgo.Add(fatStep), 3500*time.Millisecond + fineStep},
		"fine times":        {now, fineStep},
		"old":               {longAgo.Add(-time.Minute), 0},
		"a wrong clock":     {longAgo.Add(time.Hour), 0},
	}
	for name, test := range tests {
		if got := timeToSettle([]*Entry{{ModTime: test.modTime}}, now); got != test.want {
			t.Errorf("%s: waits %v, want %v", name, got, test.want)
		}
	}
}
