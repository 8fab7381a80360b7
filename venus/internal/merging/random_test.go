package merging

import (
	"flag"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/judge"
)

var (
	runs      = flag.Uint64("runs", 200, "how many random histories to judge")
	firstSeed = flag.Uint64("first-seed", 1, "the seed of the first")
)

var threeHosts = judge.Series{
	Hosts: 3, MostEvents: 24, NewWorld: func() judge.World { return newWorld(3) },
	Happenings: []judge.Happening{
		judge.Close, judge.Crash, judge.Send, judge.SendSome, judge.Overtake, judge.Receive, judge.Revalidate,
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

// Hosts that exchange work without the home each see their own version under the name.
func TestHostsThatEachKeepTheirOwnSideLoseNeither(t *testing.T) {
	calls := func(h int, c judge.Call) judge.Event {
		return judge.Event{Happening: judge.Calls, Host: h, Calls: []judge.Call{c}}
	}
	removals := func(at string) []judge.Event {
		return []judge.Event{
			calls(0, judge.Call{Verb: judge.Unlink, Path: at + ".conflict-b-*"}),
			calls(1, judge.Call{Verb: judge.Unlink, Path: at + ".conflict-a-*"}),
		}
	}
	for _, at := range []string{"f", "new"} {
		repair := judge.Event{Happening: judge.Repair, Path: at, Keep: "current"}
		for want, choices := range map[string][][]judge.Event{"A B": {removals(at)}, "A": {removals(at)[:1], {repair}}} {
			for i := range 2 * len(choices) {
				g := judge.NewGame(newWorld(2), 2)
				err := g.Play(slices.Concat([]judge.Event{
					{Happening: judge.Calls, Calls: judge.Furnish}, {Happening: judge.Gather},
					calls(0, judge.Call{Verb: judge.Write, Path: at, Data: "A"}),
					calls(1, judge.Call{Verb: judge.Write, Path: at, Data: "B"}),
					{Happening: judge.Record, Host: 0, Number: 1}, {Happening: judge.Record, Host: 1, Number: 2},
					{Happening: judge.Plug, Host: 0, Number: 2}, {Happening: judge.Plug, Host: 1, Number: 1},
				}, choices[i/2], []judge.Event{{Happening: judge.Sync, Host: i % 2}, {Happening: judge.Gather}})...)
				var left []string
				for _, f := range g.Sight(0).Tree {
					if len(f.Data) == 1 {
						left = append(left, f.Data)
					}
				}
				slices.Sort(left)
				shown := g.Sight(0)
				if err != nil || strings.Join(left, " ") != want || shown.Tree[at] == nil || len(shown.Conflicts) > 0 != (want == "A B") {
					t.Errorf("%v\nleaves\n%v\n%v: %v", g.Played, shown.Tree, shown.Conflicts, err)
				}
			}
		}
	}
}
