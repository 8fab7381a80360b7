package soak

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// faultsPerStorm sets the time between faults. Most last for several of those, and so overlap.
const faultsPerStorm = 40

// The weather starts faults and ends them.
type weather struct {
	*world
	random      *rand.Rand
	storm       time.Duration
	spareServer bool
	// outages are the faults under way, by the thing that has each.
	outages map[string]outage
	diary   []string
}

type outage struct {
	end  time.Time
	mend func()
}

func newWeather(w *world, storm time.Duration) *weather {
	return &weather{world: w, random: newRandom("weather"), storm: storm, outages: map[string]outage{}}
}

// blow deals every kind of fault, again and again until the storm is over, and then mends all.
func (w *weather) blow() {
	w.diary = nil
	defer func() {
		if w.t.Failed() {
			w.t.Log("the last storm:\n", strings.Join(w.diary, "\n"))
		}
	}()
	deck := []func(){
		w.cutLink, w.cutLink, w.loseReplies, w.cutPeers, w.disconnect, w.killDaemon,
		w.killServer, w.carryVA, w.carryVA, w.unplugDevice, w.flush, w.collect,
	}
	end := time.Now().Add(w.storm)
	// Even the shortest storm goes through the deck once.
	for dealt := 0; (dealt < len(deck) || time.Now().Before(end)) && !w.t.Failed(); dealt++ {
		if dealt%len(deck) == 0 {
			w.random.Shuffle(len(deck), func(i, j int) { deck[i], deck[j] = deck[j], deck[i] })
		}
		deck[dealt%len(deck)]()
		time.Sleep(w.storm / faultsPerStorm)
		w.mendBy(time.Now())
	}
	w.mendBy(time.Now().Add(w.storm))
}

func (w *weather) note(event string) {
	w.diary = append(w.diary, fmt.Sprint(time.Now().Format("15:04:05.000 "), event))
}

// strike gives a thing a fault for up to some share of a storm, unless it has one.
func (w *weather) strike(thing, fault string, share float64, begin, mend func()) {
	lasts := time.Duration(w.random.Float64() * share * float64(w.storm))
	if _, struck := w.outages[thing]; struck {
		return
	}
	w.note(fault + ": " + thing)
	w.tally.add(fault, 1)
	begin()
	w.outages[thing] = outage{time.Now().Add(lasts), mend}
}

func (w *weather) mendBy(now time.Time) {
	for _, thing := range slices.Sorted(maps.Keys(w.outages)) {
		if o := w.outages[thing]; !o.end.After(now) {
			delete(w.outages, thing)
			o.mend()
			w.note("mended: " + thing)
		}
	}
}

func (w *weather) cutLink() {
	h := pick(w.random, w.hosts)
	w.strike(h.Name+"'s link", "cuts", 0.45, h.link.Cut, h.link.Restore)
}

func (w *weather) loseReplies() {
	h := pick(w.random, w.hosts)
	w.strike(h.Name+"'s link", "losses of replies", 0.05, h.link.LoseReplies, func() {
		h.link.Reset()
		h.link.Restore()
	})
}

func (w *weather) cutPeers() {
	w.strike("the way to the desk", "cuts between peers", 0.3, w.toDesk.Cut, w.toDesk.Restore)
}

func (w *weather) disconnect() {
	h := pick(w.random, w.hosts)
	run := func(command string) func() {
		return func() {
			if !h.down.Load() {
				h.Run(command)
			}
		}
	}
	w.strike(h.Name+"'s mode", "disconnections", 0.3, run("disconnect"), run("reconnect"))
}

func (w *weather) moment() time.Duration {
	return time.Duration(w.random.Int64N(int64(100 * time.Millisecond)))
}

func (w *weather) killDaemon() {
	h, moment := pick(w.random, w.hosts[1:]), w.moment()
	w.strike(h.Name, "kills of a daemon", 0.08, func() { h.hurry(moment, h.crash) }, h.recover)
}

func (w *weather) killServer() {
	h, moment := pick(w.random, w.hosts), w.moment()
	if !w.spareServer {
		w.strike("server", "kills of the server", 0.1, func() { h.hurry(moment, w.server.Kill) }, func() { w.server.Start() })
	}
}

func (w *weather) carryVA() {
	to, politely := pick(w.random, w.carrier.hosts), w.random.IntN(3) > 0
	fault := "trips of the VA"
	if !politely {
		fault += ", pulled out"
	}
	w.strike("VA", fault, 0.04, func() { w.carrier.leave(politely) }, func() { w.carrier.arrive(to) })
}

func (w *weather) unplugDevice() {
	move := func(from, to string) func() { return func() { cfstest.Check(w.t, os.Rename(from, to)) } }
	w.strike("device", "removals of the device", 0.2, move(w.device, w.device+".away"), move(w.device+".away", w.device))
}

// flush empties a cache of all but pending work, so that it needs its sources.
func (w *weather) flush() {
	if h := pick(w.random, w.hosts); !h.down.Load() {
		w.note("flush: " + h.Name)
		h.Run("flushobject", h.Dir)
	}
}

func (w *weather) collect() {
	if w.server.Running() {
		w.note("cfs gc")
		w.world.collect()
	}
}
