package sets

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

const quick = 4 * time.Second

var (
	seeds     = flag.Uint64("seeds", 1, "how many storms to run")
	firstSeed = flag.Uint64("first-seed", 1, "the seed of the first")
	length    = flag.Duration("length", quick, "how long each lasts")
	only      = flag.String("only", "", "work only with the sets whose names have this in them")
)

// A seed fixes each user's choices and the faults, but not how they interleave.
func TestStormLosesNothingAndBreaksNothing(t *testing.T) {
	t.Parallel()
	total := &ledger{counts: map[string]int{}}
	t.Cleanup(func() { t.Log("passed:", total.counts) })
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			s := newStorm(t, seed)
			s.rage()
			s.settle()
			if !t.Failed() {
				s.counts["seeds"]++
				for what, n := range s.counts {
					total.count(what, n)
				}
			}
		})
	}
}

// A storm has users work on two hosts while faults come and go, and the third host looks on.
type storm struct {
	*site
	*ledger
	random *rand.Rand
	judge  *judge
	users  []*user
	// busy is held for reading by each action on a host, and for writing while its daemon is replaced.
	busy map[*host]*sync.RWMutex
	// outages is odd while the server is down or the third host has yet to find it again.
	outages, words atomic.Int64
}

func newStorm(t *testing.T, seed uint64) *storm {
	s := &storm{site: newSite(t), ledger: &ledger{counts: map[string]int{}}, random: rand.New(rand.NewPCG(seed, 0))}
	s.judge, s.busy = newJudge(s.eve), map[*host]*sync.RWMutex{s.ana: {}, s.bob: {}}
	s.ana.in(".", firstState)
	s.meet(s.ana, s.bob)
	for _, h := range []*host{s.ana, s.bob} {
		h.in("work", `git clone -q --no-hardlinks bare.git "$HOME/clone"`)
		if s.random.IntN(3) > 0 {
			h.Run("hoard", "add", h.Path("work"))
		}
		for _, set := range slices.Sorted(maps.Keys(habits)) {
			users := 1
			if databaseFile.MatchString(set) {
				// One program may have an older state open while another has the newest.
				users += s.random.IntN(2)
			}
			for ; users > 0 && strings.Contains(set, *only); users-- {
				random := rand.New(rand.NewPCG(seed, s.random.Uint64()))
				s.users = append(s.users, &user{host: h, ledger: s.ledger, random: random, set: set, habit: habits[set]})
			}
		}
	}
	s.began = time.Now()
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("what happened:\n%s", strings.Join(s.story, "\n"))
		}
	})
	return s
}

func (s *storm) rage() {
	ctx, stop := context.WithTimeout(s.t.Context(), *length)
	var running sync.WaitGroup
	defer running.Wait()
	defer s.clearUp()
	defer stop()
	for _, u := range s.users {
		running.Go(func() { s.work(ctx, u) })
	}
	running.Go(func() {
		defer stop()
		s.watch(ctx)
	})
	for pause(ctx, s.random, 1200*time.Millisecond) {
		h := []*host{s.ana, s.bob}[s.random.IntN(2)]
		f := faults[s.random.IntN(len(faults))]
		s.note("== %s: %s", h.Name, f.name)
		s.count(f.name, 1)
		f.happen(s, h)
	}
}

func pause(ctx context.Context, random *rand.Rand, longest time.Duration) bool {
	return wake.Sleep(ctx, time.Duration(random.Int64N(int64(longest))))
}

// work comes in bursts, so that a host sometimes has a set to itself.
func (s *storm) work(ctx context.Context, u *user) {
	for pause(ctx, u.random, 1500*time.Millisecond) {
		for n := u.random.IntN(12); n >= 0 && pause(ctx, u.random, 100*time.Millisecond); n-- {
			// A command may fail when its daemon dies, its files are out of reach, or the other host's turn arrives.
			if s.act(u, u.choose()) != nil {
				s.count("failed commands", 1)
			}
		}
	}
}

func (s *storm) act(u *user, a action) error {
	s.busy[u.host].RLock()
	defer s.busy[u.host].RUnlock()
	word, began := fmt.Sprint(u.Name, s.words.Add(1)), time.Now()
	err := a.do(u, word)
	outcome := "done"
	if err != nil {
		outcome = strings.ReplaceAll(err.Error(), "\n", " ")
		outcome = outcome[max(0, strings.Index(outcome, "exit status")):]
	}
	s.note("%s %s: %s, after %v: %s", word, u.set, a.name, time.Since(began).Round(time.Millisecond), outcome)
	return err
}

// watch checks one state after another. It returns at the first that is not sound.
func (s *storm) watch(ctx context.Context) {
	for wake.Sleep(ctx, 20*time.Millisecond) {
		outages := s.outages.Load()
		if outages%2 == 1 {
			continue
		}
		err := s.eve.refresh()
		tree, errRead := readTree(s.eve.Path("work"))
		if err == nil {
			err = errRead
		}
		if s.outages.Load() != outages {
			// Finding the server again takes a refresh, so the copy may be of two states.
			continue
		} else if err == nil {
			_, err = s.judge.check(tree)
		}
		if err != nil {
			s.note("== the third host finds a fault")
			s.t.Error(err)
			return
		}
	}
}

var faults = []struct {
	name   string
	happen func(*storm, *host)
}{
	{"cuts", func(_ *storm, h *host) { h.link.Cut() }},
	{"lost replies", func(_ *storm, h *host) { h.link.LoseReplies() }},
	{"disconnects", func(_ *storm, h *host) { h.disconnect() }},
	{"slow links", (*storm).slowDown},
	{"daemon kills", (*storm).killDaemon},
	{"server kills", (*storm).killServer},
	{"mends", (*storm).mend},
	{"mends", (*storm).mend},
	{"mends", func(s *storm, _ *host) { s.clearUp() }},
}

func (s *storm) slowDown(h *host) {
	shape := testbed.Shape{
		Rate:      testbed.Rate(1+s.random.IntN(8)) * testbed.Mbps,
		RoundTrip: time.Duration(s.random.IntN(300)) * time.Millisecond,
	}
	cfstest.Check(s.t, h.link.SetShape(shape))
}

// killDaemon ends the programs that used the dead mount before it mounts again, as a restart of the machine would.
// A quick storm kills it only between commands.
func (s *storm) killDaemon(h *host) {
	if *length > quick {
		// A daemon cannot end while it waits in the kernel for a program that waits for it. Only root can free both.
		freeing := time.AfterFunc(10*time.Second, func() { _ = syscall.Unmount(h.Dir, syscall.MNT_FORCE) })
		h.Kill()
		freeing.Stop()
	}
	h.link.Reset()
	h.link.Restore()
	s.busy[h].Lock()
	defer s.busy[h].Unlock()
	h.Kill()
	for _, u := range s.users {
		if u.host == h {
			u.hangUp((*connection).kill)
		}
	}
	h.Start()
}

func (s *storm) killServer(*host) {
	s.outages.Add(1)
	s.server.Kill()
	s.server.Start()
	s.eve.link.Reset()
	cfstest.Eventually(s.t, "the third host to find the server", func() bool {
		s.eve.reconnect()
		return s.eve.refresh() == nil
	})
	s.outages.Add(1)
}

func (s *storm) mend(h *host) {
	cfstest.Check(s.t, h.link.SetShape(testbed.Shape{}))
	h.link.Reset()
	h.link.Restore()
	h.reconnect()
}

func (s *storm) clearUp() {
	s.mend(s.ana)
	s.mend(s.bob)
}

// settle has the hosts meet, after which every user must be able to commit again, and nothing may be missing.
func (s *storm) settle() {
	for _, u := range s.users {
		u.hangUp((*connection).close)
	}
	if s.t.Failed() {
		return
	}
	s.note("== the storm is over")
	s.meet(s.ana, s.bob)
	for _, u := range s.users {
		u.sync()
		cfstest.Check(s.t, s.act(u, u.habit[0]))
		u.sync()
	}
	s.meet(s.ana, s.bob)
	tree, err := readTree(s.eve.Path("work"))
	cfstest.Check(s.t, err)
	held, err := s.judge.check(tree)
	cfstest.Check(s.t, err)
	cfstest.Check(s.t, s.audit(held.all()))
	s.count("sides", len(held)-len(habits))
	s.count("states checked", len(s.judge.passed))
}
