package protocol

import (
	"flag"
	"fmt"
	"math/bits"
	"slices"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
)

var (
	seeds      = flag.Int("seeds", len(shapes), "the number of simulated worlds")
	steps      = flag.Int("steps", 400, "the steps of each")
	drillEvery = flag.Int("drill-every", 133, "the steps between recoveries from a copy of the world")
	drillAll   = flag.Bool("drill-all", false, "lose every possible set of sites in each of those, and not just one")
)

var shapes = [][2]int{{5, 2}, {3, 1}, {3, 2}, {4, 2}, {2, 1}, {5, 1}, {6, 3}}

func TestSimulationKeepsInvariantsAndRecoversAnySites(t *testing.T) {
	seen := map[string]int{}
	for seed := range *seeds {
		sites, checksums := shapes[seed%len(shapes)][0], shapes[seed%len(shapes)][1]
		t.Run(fmt.Sprintf("seed %d, %d+%d", seed, sites-checksums, checksums), func(t *testing.T) {
			w := newWorld(t, uint64(seed), sites, checksums)
			w.seen = seen
			for step := 0; step < *steps && !t.Failed(); step++ {
				w.step()
				if w.checkInvariants(); step%*drillEvery == *drillEvery-1 {
					w.drill()
				}
				if t.Failed() {
					t.Logf("at step %d, with the rounds %v confirmed", step, w.confirmed)
					w.describe()
				}
			}
			w.heal()
		})
	}
	t.Log(seen)
	for _, event := range []string{"a recovery", "a power cut", "a repeated message", "a drill", "a prepared delta", "a mended block", "a finished round"} {
		if seen[event] == 0 {
			t.Errorf("no world had %s", event)
		}
	}
}

func (w *world) describe() {
	for site, h := range w.hosts {
		if h != nil {
			w.Logf("site %d, whole %v: %v", site, w.whole(site), h.node.snapshot())
		}
	}
}

func (w *world) step() {
	w.now = w.now.Add(100 * time.Millisecond)
	site := w.random.IntN(w.layout.Sites)
	h := w.hosts[site]
	switch roll := w.random.IntN(1000); {
	case roll < 800 && len(w.flying) > 0:
		// Mostly one of the oldest, or no exchange would ever end. Copies may stay long.
		i := w.random.IntN(min(len(w.flying), 6))
		m := w.flying[i]
		if m.request.Body != nil && w.random.IntN(12) == 0 {
			w.seen["a repeated message"]++
			w.late = append(w.late, &message{from: m.from, to: m.to, request: m.request})
		}
		if w.deliver(i, w.random.IntN(40) == 0); m.request.GetCommit() != 0 && w.random.IntN(60) == 0 && w.mayHarm(m.from, m.to) {
			// The worst moment: perhaps only a site that is cut off knows of the commit.
			w.cut[m.to] = true
			w.destroy(m.from, false)
			w.flying = slices.DeleteFunc(w.flying, func(other *message) bool { return other.from == m.from })
		}
	case roll < 800 && h != nil && !h.node.Restoring() && roll%4 != 0:
		w.start(h, "rounds", write)
	case h == nil:
		w.hosts[site] = w.boot(site, faultdisk.New(w.random.Uint64()), true)
	case roll < 880 && !h.node.Restoring():
		w.start(h, "rounds", write)
	case roll < 920 && (roll%4 == 0 || !w.whole(site)):
		w.start(h, "repairs", repair)
	case roll < 920:
	case roll < 945 && len(w.late) > 0:
		i := w.random.IntN(len(w.late))
		w.flying, w.late = append(w.flying, w.late[i]), slices.Delete(w.late, i, i+1)
	case roll < 945:
	case roll < 955 && len(w.zombies) > 0:
		w.start(w.zombies[w.random.IntN(len(w.zombies))], "rounds", write)
	case roll < 962:
		clear(w.cut)
	case roll < 964:
		w.cut[site] = true
	case roll < 983:
	case roll < 986:
		w.seen["a power cut"]++
		h.disk.CutAfter(1 + w.random.IntN(12))
	case roll < 989 && !h.node.Restoring():
		w.start(h, "scrub", scrub)
	case roll < 993 && w.mayHarm(site) && !h.node.Restoring():
		h.rotten[w.history[site][h.node.snapshot().Stable][w.random.IntN(blocksPerSite)].content] = true
		delete(h.rotten, "")
		w.start(h, "scrub", scrub)
	case roll >= 998 && w.mayHarm(site):
		w.destroy(site, w.random.IntN(2) == 0)
	}
	for _, h := range slices.Concat(w.hosts, w.zombies) {
		if h != nil && h.disk.IsCut() {
			w.crash(h)
		}
	}
}

// destroy leaves a site without a folder. As a zombie, the old one goes on sending.
func (w *world) destroy(site int, zombie bool) {
	if h := w.hosts[site]; zombie && h != nil && !h.node.Restoring() {
		w.zombies = append(w.zombies, h)
	} else if h != nil {
		w.halt(h)
	}
	w.hosts[site] = nil
}

// whole reports whether a site has all its data and checksums, and has heard how every recovery ended.
func (w *world) whole(site int) bool {
	h := w.hosts[site]
	if h == nil {
		return false
	}
	own := h.node.Standings()[site].Progress
	for _, b := range w.history[site][own.Stable] {
		if h.rotten[b.content] {
			return false
		}
	}
	return !own.Restoring && !own.Rebuilding && !own.Flawed && !w.outvoted(h)
}

// outvoted reports whether a site has yet to find out that it is off the round that some recovery chose without it.
func (w *world) outvoted(h *host) bool {
	l, own := w.layout, h.node.snapshot()
	for site, verdict := range w.verdicts {
		if site == h.site {
			continue
		}
		// Only with fewer data blocks than checksums can two recoveries ask different sites altogether.
		heard := !own.Roster[site].Deciding && !newer(verdict, own.Roster[site])
		if !heard && own.Levels[site] < verdict.Generation<<roundBits && (own.Levels[site] > verdict.Level || l.Data < l.Checksums && !slices.Contains(h.offers(site), verdict.Level)) {
			return true
		}
	}
	// Its own recovery may have had to do without both a site and the only one that knew of that one's last commit.
	for site := range l.Sites {
		for _, other := range w.hosts {
			if other != nil && site != h.site && l.Checksums > 2 && own.Roster[h.site].Generation > established && other.node.snapshot().Levels[site] > slices.Max(h.offers(site)) {
				return true
			}
		}
	}
	return false
}

func (w *world) mayHarm(sites ...int) bool {
	harmed := 0
	for site := range w.layout.Sites {
		harmed += count(slices.Contains(sites, site) || !w.whole(site))
	}
	return harmed <= w.layout.Checksums
}

// drill destroys as many sites as may be in a copy of the world, and recovers them.
func (w *world) drill() {
	var choices [][]int
	for set := range uint(1) << w.layout.Sites {
		var sites []int
		for site := range w.layout.Sites {
			if set>>site&1 == 1 {
				sites = append(sites, site)
			}
		}
		if bits.OnesCount(set) == w.layout.Checksums && w.mayHarm(sites...) {
			choices = append(choices, sites)
		}
	}
	if !*drillAll && len(choices) > 0 {
		choices = choices[w.seen["a drill"]%len(choices):][:1]
	}
	for _, sites := range choices {
		w.seen["a drill"]++
		f := w.fork()
		for _, site := range sites {
			f.destroy(site, false)
		}
		// One after the other, so the first does without the rest.
		for _, site := range sites {
			f.hosts[site] = f.boot(site, faultdisk.New(0), true)
			for try := 0; !f.whole(site) && try < 3; try++ {
				f.start(f.hosts[site], "repairs", repair)
				if f.drain(); !f.whole(site) {
					f.tend()
				}
			}
			if f.checkInvariants(); !f.whole(site) {
				w.Errorf("site %d of %v was not recovered", site, sites)
			}
		}
		f.heal()
		f.close()
	}
}

// tend gives every site a turn at its work.
func (w *world) tend() {
	w.now = w.now.Add(holdTime)
	for _, h := range w.hosts {
		if h != nil {
			w.start(h, "repairs", repair)
			if w.drain(); !h.node.Restoring() {
				w.start(h, "rounds", push)
				w.drain()
			}
		}
	}
}

// heal ends all faults. Every site must then become whole, and get a new round through.
func (w *world) heal() {
	if w.Failed() {
		return
	}
	clear(w.cut)
	for site, h := range w.hosts {
		if h == nil {
			w.hosts[site] = w.boot(site, faultdisk.New(0), true)
		} else {
			w.crash(h)
		}
	}
	w.drain()
	for _, h := range w.hosts {
		if len(h.rotten) > 0 && !h.node.Restoring() {
			w.start(h, "scrub", scrub)
		}
	}
	w.tend()
	w.tend()
	for site, h := range w.hosts {
		before := h.node.snapshot().Stable
		w.start(h, "rounds", write)
		if w.drain(); !w.whole(site) || w.confirmed[site] <= before {
			w.Errorf("site %d is not back at work: %v", site, h.node.Standings())
		}
	}
	w.checkInvariants()
}
