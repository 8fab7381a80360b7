package transport

import (
	"testing"
	"time"
)

func TestMeterTellsABusyMachineFromASlowLink(t *testing.T) {
	const megabyte = 1 << 20
	for name, c := range map[string]struct {
		roundTrip, work time.Duration
		least, most     float64
	}{
		"a near link that waits for the processors": {time.Millisecond, 900 * time.Millisecond, 100 * megabyte, 101 * megabyte},
		"a near link that is slow":                  {time.Millisecond, 100 * time.Millisecond, megabyte, 1.1 * megabyte},
		"a far link":                                {40 * time.Millisecond, 900 * time.Millisecond, megabyte, 1.1 * megabyte},
	} {
		var m Meter
		m.Reset(c.roundTrip)
		m.observe(time.Second, c.work, megabyte)
		if rate := m.Estimate().Rate; rate < c.least || rate > c.most {
			t.Errorf("%s: the rate is %.0f, want %.0f to %.0f", name, rate, c.least, c.most)
		}
	}
}

func TestMeterRecoversWhenANearLinkStopsBeingTheBottleneck(t *testing.T) {
	var m Meter
	m.Reset(time.Millisecond)
	m.observe(time.Second, 0, 1<<20)
	for range 20 {
		m.observe(100*time.Millisecond, 100*time.Millisecond, 1<<20)
	}
	if rate := m.Estimate().Rate; rate < 40<<20 {
		t.Errorf("the rate stays at %.0f", rate)
	}
}
