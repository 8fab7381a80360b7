package soak

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// leastSamples is the shortest life, in rounds, in which a leak can be told from a warm-up.
const leastSamples = 12

// A gauge is something that must not grow, by more than its noise.
type gauge struct {
	name  string
	noise int64
}

var gauges = [...]gauge{{"KiB of live heap", 8 * kib}, {"KiB resident", 16 * kib}, {"descriptors", 3}, {"goroutines", 5}}

// mostSegments may be open at once: 64 for each of two logs, the cache and the VA.
const mostSegments = 2 * 64

type sample [len(gauges)]int64

// A chart follows a program from round to round.
type chart struct {
	*world
	name string
	// lives has the samples of each process that has run it.
	lives map[*rig.Process][]sample
}

func newChart(w *world, name string) *chart { return &chart{w, name, map[*rig.Process][]sample{}} }

func (c *chart) measure(round int, p *rig.Process) {
	var heap, resident, goroutines int64
	cfstest.Check(c.t, p.Signal(syscall.SIGUSR1))
	report := filepath.Join(c.vitals, fmt.Sprintf("%d-%d.txt", p.Pid(), len(c.lives[p])+1))
	cfstest.Eventually(c.t, report, func() bool {
		text, _ := os.ReadFile(report)
		_, err := fmt.Sscanf(string(text), "live heap: %d\ngoroutine profile: total %d\n", &heap, &goroutines)
		return err == nil
	})
	segments, descriptors := c.openFiles(p)
	if segments > mostSegments {
		c.t.Errorf("%s has %d segments open", c.name, segments)
	}
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Pid()))
	cfstest.Check(c.t, err)
	// Mapped files do not count, since the kernel takes their pages back at will.
	_, rest, _ := strings.Cut(string(status), "RssAnon:")
	_, err = fmt.Sscan(rest, &resident)
	cfstest.Check(c.t, err)

	s := sample{heap / kib, resident, descriptors, goroutines}
	c.lives[p] = append(c.lives[p], s)
	line := fmt.Sprintf("round %d: %s, pid %d, %d open segments", round, c.name, p.Pid(), segments)
	for i, g := range gauges {
		line += fmt.Sprintf(", %d %s", s[i], g.name)
	}
	c.t.Log(line)
}

// openFiles counts the logs' segments apart, since their number swings. One that has been deleted is among the others.
func (c *chart) openFiles(p *rig.Process) (segments, others int64) {
	dir := fmt.Sprintf("/proc/%d/fd", p.Pid())
	descriptors, err := os.ReadDir(dir)
	cfstest.Check(c.t, err)
	for _, d := range descriptors {
		if target, _ := os.Readlink(filepath.Join(dir, d.Name())); strings.HasSuffix(target, ".seg") {
			segments++
		} else {
			others++
		}
	}
	return segments, others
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
		c.t.Logf("%s, in %d rounds: at the least %d %s early, %d late", c.name, len(life), early, g.name, late)
		if !flat {
			c.t.Errorf("%s leaks: %s: %v; -artifacts keeps its profiles", c.name, g.name, series)
		}
	}
}

// judge compares the lows of two halves, after a warm-up. Buffers fill and empty, but a leak lifts the lows.
func (g gauge) judge(series []int64) (early, late int64, flat bool) {
	warm := series[len(series)/6:]
	early, late = slices.Min(warm[:len(warm)/2]), slices.Min(warm[len(warm)/2:])
	return early, late, late <= early+g.noise
}

func TestSteadyGrowthIsALeakAndAWarmUpOrASpikeIsNot(t *testing.T) {
	g := gauge{noise: 3}
	if _, _, flat := g.judge([]int64{50, 51, 52, 53, 54, 55, 56, 57, 58, 59, 60, 61}); flat {
		t.Error("one more in each round passes as flat")
	}
	if _, _, flat := g.judge([]int64{10, 30, 48, 50, 52, 49, 51, 50, 53, 50, 90, 52}); !flat {
		t.Error("a warm-up and a spike count as a leak")
	}
}
