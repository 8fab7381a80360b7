package soak

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/testbed"
	"github.com/caravanfs/caravanfs/testbed/cfstest"
)

// leastSamples is the shortest life, in rounds, in which a leak can be told from a warm-up.
const leastSamples = 12

// A gauge is something that must not grow, by more than its noise.
type gauge struct {
	name  string
	noise int64
}

var gauges = [...]gauge{{"KiB of live heap", 4 * kib}, {"KiB resident", 32 * kib}, {"descriptors", 5}, {"goroutines", 10}}

type sample [len(gauges)]int64

// A chart follows a program from round to round.
type chart struct {
	*world
	name string
	// lives has the samples of each process that has run it.
	lives map[*testbed.Process][]sample
}

func newChart(w *world, name string) *chart { return &chart{w, name, map[*testbed.Process][]sample{}} }

func (c *chart) measure(round int, p *testbed.Process) {
	var heap, resident, goroutines int64
	cfstest.Check(c.t, p.Signal(syscall.SIGUSR1))
	report := filepath.Join(c.vitals, fmt.Sprintf("%d-%d.txt", p.Pid(), len(c.lives[p])+1))
	cfstest.Eventually(c.t, report, func() bool {
		text, _ := os.ReadFile(report)
		_, err := fmt.Sscanf(string(text), "live heap: %d\ngoroutine profile: total %d\n", &heap, &goroutines)
		return err == nil
	})
	descriptors, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", p.Pid()))
	cfstest.Check(c.t, err)
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Pid()))
	cfstest.Check(c.t, err)
	// Mapped files do not count, since the kernel takes their pages back at will.
	_, rest, _ := strings.Cut(string(status), "RssAnon:")
	_, err = fmt.Sscan(rest, &resident)
	cfstest.Check(c.t, err)

	s := sample{heap / kib, resident, int64(len(descriptors)), goroutines}
	c.lives[p] = append(c.lives[p], s)
	line := fmt.Sprintf("round %d: %s, pid %d", round, c.name, p.Pid())
	for i, g := range gauges {
		line += fmt.Sprintf(", %d %s", s[i], g.name)
	}
	c.t.Log(line)
}

// wantFlat judges the longest life.
func (c *chart) wantFlat() {
	var life []sample
	for _, samples := range c.lives {
		if len(samples) > len(life) {
			life = samples
		}
	}
	if len(life) < leastSamples {
		c.t.Logf("%s: %d rounds are too few to show a leak", c.name, len(life))
		return
	}
	for i, g := range gauges {
		var series []int64
		for _, s := range life {
			series = append(series, s[i])
		}
		early, late, flat := g.judge(series)
		c.t.Logf("%s, in %d rounds: %d %s early, %d late", c.name, len(life), early, g.name, late)
		if !flat {
			c.t.Errorf("%s leaks: %s: %v; -artifacts keeps its profiles", c.name, g.name, series)
		}
	}
}

// judge compares the medians of the second quarter and the last. The first is for warming up.
func (g gauge) judge(series []int64) (early, late int64, flat bool) {
	quarter := len(series) / 4
	median := func(part []int64) int64 { return slices.Sorted(slices.Values(part))[len(part)/2] }
	early, late = median(series[quarter:2*quarter]), median(series[len(series)-quarter:])
	return early, late, late <= early+g.noise
}

func TestSteadyGrowthIsALeakAndAWarmUpOrASpikeIsNot(t *testing.T) {
	g := gauge{noise: 5}
	if _, _, flat := g.judge([]int64{50, 51, 52, 53, 54, 55, 56, 57, 58, 59, 60, 61}); flat {
		t.Error("one more in each round passes as flat")
	}
	if _, _, flat := g.judge([]int64{10, 30, 45, 50, 52, 49, 51, 50, 53, 50, 90, 52}); !flat {
		t.Error("a warm-up and a spike count as a leak")
	}
}
