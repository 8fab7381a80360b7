package wake

import (
	"testing"
	"time"
)

func wantAbout(t *testing.T, pause, longest time.Duration) {
	t.Helper()
	if pause > longest || pause < longest*4/5 {
		t.Fatalf("the pause is %s, want up to a fifth less than %s", pause, longest)
	}
}

func TestPausesDoubleToTheLongestAndStayThereUntilReset(t *testing.T) {
	b := Backoff{First: time.Second, Longest: 10 * time.Second}
	for _, seconds := range []int{1, 2, 4, 8} {
		wantAbout(t, b.Next(), time.Duration(seconds)*time.Second)
	}
	// This is more doublings than a Duration has bits.
	for range 100 {
		wantAbout(t, b.Next(), 10*time.Second)
	}
	b.Reset()
	wantAbout(t, b.Next(), time.Second)
}

func TestHostsThatFailTogetherPauseDifferently(t *testing.T) {
	pauses := map[time.Duration]bool{}
	for range 100 {
		b := Backoff{First: time.Second, Longest: time.Minute}
		pauses[b.Next()] = true
	}
	if len(pauses) < 50 {
		t.Fatalf("100 hosts chose only %d different pauses", len(pauses))
	}
}
