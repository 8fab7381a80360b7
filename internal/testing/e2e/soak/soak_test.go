package soak

import (
	"flag"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

var (
	length = flag.Duration("length", 2*time.Second, "how long the faults go on, the pauses to verify not counted")
	// The default leaves room for a cut that outlasts the 15 s after which a link counts as dead.
	longestStorm = flag.Duration("storm", time.Minute, "the time between pauses; a shorter storm has as many faults")
	seed         = flag.Uint64("seed", 1, "fixes each program's steps and the order of faults, but not how they interleave")
)

func TestFaultsTogetherLoseNothingAndLeakNothing(t *testing.T) {
	w := newWorld(t)
	storm := min(*length, *longestStorm)
	rounds := int(*length / storm)
	weather := newWeather(w, storm)
	desk, server := newChart(w, "desk"), newChart(w, "server")
	for round := range rounds {
		// The server is spared for long enough to show a leak, and then killed again with an aged store.
		weather.spareServer = round > rounds/5 && round < rounds-rounds/7
		w.work(weather.blow)
		w.verify()
		desk.measure(round, w.desk.Process)
		server.measure(round, w.server.Process)
		if t.Failed() {
			t.Fatalf("seed %d failed in round %d", *seed, round)
		}
	}
	desk.wantFlat()
	server.wantFlat()
	w.countLookaside()
	w.finish()
	for _, what := range slices.Sorted(maps.Keys(w.tally.counts)) {
		t.Logf("%12d %s", w.tally.counts[what], what)
	}
	if rounds > 1 {
		for _, what := range []string{collected, fromDevice, fromPeers, conflictCopies, interrupted} {
			if w.tally.counts[what] == 0 {
				t.Errorf("the run had no %s, so it shows too little", what)
			}
		}
	}
}

// work runs every host's programs for as long as the storm lasts.
func (w *world) work(storm func()) {
	var programs sync.WaitGroup
	defer programs.Wait()
	stop := make(chan struct{})
	defer close(stop)
	for _, h := range w.hosts {
		programs.Go(func() { h.repeat(stop, h.author.step) })
		programs.Go(func() { h.repeat(stop, h.reader.step) })
	}
	// A storm that ends the test may leave a host down, with its programs waiting.
	defer func() {
		for _, h := range w.hosts {
			h.release()
		}
	}()
	storm()
}

// settle returns once every host has all the others' work.
func (w *world) settle() {
	// A host cannot sync while it has another's change whose content that one has yet to deliver.
	cfstest.Eventually(w.t, "every host to deliver its work", func() bool {
		delivered := true
		for _, h := range w.hosts {
			if _, err := h.Mount.Mount.Run("sync", "--timeout", "1m"); err != nil {
				w.t.Log(err)
				delivered = false
			}
		}
		return delivered
	})
	for _, h := range w.hosts {
		h.Sync()
	}
}

// verify wants all that was closed to be there, and every host to show the same.
func (w *world) verify() {
	w.settle()
	w.wantAllIn(w.desk.Dir)
	for _, h := range w.hosts[1:] {
		cfstest.SameTrees(w.t, w.desk.Dir, h.Dir)
	}
	w.notes.startOver(w.desk.Dir)
	w.settle()
	for _, h := range w.hosts {
		if s := h.Status(); s.Pending > 0 || s.Conflicts > 0 || len(s.Damaged) > 0 || s.Problem != "" {
			w.t.Errorf("%s has not settled: %+v", h.Name, s)
		}
	}
}

func (w *world) wantAllIn(top string) {
	for _, h := range w.hosts {
		cfstest.Check(w.t, h.author.audit(top))
	}
	cfstest.Check(w.t, w.notes.audit(top))
	cfstest.SameTrees(w.t, w.library, top+"/library")
}

// finish checks every store, and that the server alone has everything.
func (w *world) finish() {
	w.collect()
	w.server.Run("check")
	w.carrier.leave(true)
	for _, h := range w.hosts {
		h.Run("check")
	}
	for _, h := range w.hosts[1:] {
		h.Stop()
		w.cfs("check", "--cache", h.Cache)
	}
	w.cfs("check", w.carrier.path, "--key", w.server.Key, "--volume", "main")
	// The desk is no peer to a host that has not been told of it.
	newcomer := w.Mount(w.server, rig.MountOptions{})
	w.wantAllIn(newcomer.Dir)
	cfstest.SameTrees(w.t, w.desk.Dir, newcomer.Dir)
	newcomer.Stop()
	w.desk.Stop()
	w.cfs("check", "--cache", w.desk.Cache)
	w.server.Stop()
	w.cfs("check", "--data", w.server.Data)
}
