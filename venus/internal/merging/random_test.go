package merging

import (
	"flag"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/caravanfs/caravanfs/internal/judge"
)

var (
	runs      = flag.Uint64("runs", 200, "how many random histories to judge")
	firstSeed = flag.Uint64("first-seed", 1, "the seed of the first")
)

var threeHosts = judge.Series{
	Hosts: 3, MostEvents: 24, NewWorld: func() judge.World { return newWorld(3) },
	Happenings: []judge.Happening{
		judge.Close, judge.Crash, judge.Send, judge.SendSome, judge.Receive, judge.Revalidate,
		judge.Record, judge.Record, judge.Plug, judge.Plug,
	},
}

// inParallel runs numbered jobs on all cores, and stops after a few have failed.
func inParallel(t *testing.T, jobs uint64, run func(job uint64) error) {
	const mostFailures = 40
	// Little is live, so the collector would otherwise run all the time.
	defer debug.SetGCPercent(debug.SetGCPercent(1000))
	var (
		next, failures atomic.Uint64
		workers        sync.WaitGroup
	)
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for job := next.Add(1) - 1; job < jobs && failures.Load() < mostFailures; job = next.Add(1) - 1 {
				if err := run(job); err != nil {
					failures.Add(1)
					t.Error(err)
				}
			}
		})
	}
	workers.Wait()
}

func TestRandomHistoriesOfThreeHosts(t *testing.T) {
	inParallel(t, *runs, func(run uint64) error { return threeHosts.Run(*firstSeed + run) })
}
