package merge

import (
	"flag"
	"fmt"
	"os"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/judge"
)

var (
	runs      = flag.Uint64("runs", 12, "how many random histories to judge")
	firstSeed = flag.Uint64("first-seed", 1, "the seed of the first")
)

func TestMain(m *testing.M) {
	// The judge expects the modes that calls ask for.
	syscall.Umask(0o022)
	os.Exit(m.Run())
}

func TestRandomHistoriesThroughThreeMounts(t *testing.T) {
	t.Parallel()
	s := newTeam(t)
	var last *world
	worlds := 0
	series := judge.Series{
		Hosts: 3, MostEvents: 24, Happenings: []judge.Happening{judge.Close, judge.Close, judge.Sync, judge.Sync, judge.Crash},
		NewWorld: func() judge.World {
			if worlds++; last != nil {
				last.clear()
			}
			last = s.newWorld(fmt.Sprint("run", worlds))
			return last
		},
	}
	for seed := *firstSeed; seed < *firstSeed+*runs; seed++ {
		if err := series.Run(seed); err != nil {
			t.Fatal(err)
		}
	}
	last.clear()
}
