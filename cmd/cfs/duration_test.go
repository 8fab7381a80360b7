package main

import (
	"testing"
	"time"
)

func TestDurationsAreTypedAsPeopleDo(t *testing.T) {
	const refused = -1
	for text, want := range map[string]time.Duration{
		"0": 0, "90s": 90 * time.Second, "1h30m": 90 * time.Minute, " 30 days ": 30 * day, "1.5D": 36 * time.Hour, "2w": 14 * day, "1d12h": 36 * time.Hour,
		"": refused, "30": refused, "-1h": refused, "1d-1h": refused, "1,5d": refused, "99999w": refused, "d": refused,
	} {
		got := durationFlag(refused)
		if err := got.Set(text); time.Duration(got) != want || (err != nil) != (want == refused) {
			t.Errorf("%q gives %v, %v", text, &got, err)
		}
	}
}

func FuzzDuration(f *testing.F) {
	f.Add("1.5d12h")
	f.Fuzz(func(t *testing.T, text string) {
		var first, again durationFlag
		if first.Set(text) == nil && (first < 0 || again.Set(first.String()) != nil || again != first) {
			t.Errorf("%q gives %v, and that %v", text, &first, &again)
		}
	})
}
