package writes

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

const (
	quickOps = 1000
	// opsPerSeed keeps a server's history small, and a failure near the start of its run.
	opsPerSeed = 20_000
	// historyShown is how many of the last steps a failure shows.
	historyShown = 300
)

var (
	ops       = flag.Int("ops", quickOps, "how many random calls to make")
	firstSeed = flag.Int("first-seed", 1, "the seed of the first run; each 20,000 calls take the next")
)

// This test is not parallel, since the programs that other tests start would save its files.
// A seed fixes the choices, but not how they interleave with uploads and write-back.
func TestRandomCallsAgreeWithAShadowCopy(t *testing.T) {
	for done, seed := 0, *firstSeed; done < *ops; done, seed = done+opsPerSeed, seed+1 {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { newRun(t, seed).play(min(opsPerSeed, *ops-done)) })
	}
}

// A run makes random calls on the files of one host, while faults come and go.
type run struct {
	*site
	writer, reader *host
	disk           smallDisk
	cacheLimit     int
	subjects       []*subject

	source *rand.ChaCha8
	random *rand.Rand
	weather

	history []string
	counts  map[string]int
}

func newRun(t *testing.T, seed int) *run {
	r := &run{counts: map[string]int{}, cacheLimit: tinyCache}
	r.source = rand.NewChaCha8([32]byte(noise(fmt.Sprint(seed), 32)))
	r.random = rand.New(r.source)
	// The largest file does not fit in the cache. A quick run has no time to move one like that.
	limits := map[string]int{"tiny": 10 * page, "small": 3 * chunk, "medium": 2 * mib, "large": len(zeros)}
	if *ops <= quickOps {
		limits["large"] = 3 * mib
	}
	served := files{}
	for _, name := range []string{"tiny", "small", "medium", "large"} {
		served[name] = noise(name, limits[name]*3/4)
		r.subjects = append(r.subjects, &subject{shadow: newShadow(served[name]), name: name, limit: limits[name]})
	}
	r.site = newSite(t, served)
	const diskSize = 32 * mib
	if seed%2 == 0 {
		// The disk is then the tighter bound.
		r.cacheLimit = 2 * diskSize
	}
	r.disk = r.smallDisk(diskSize)
	r.writer, r.reader = r.host(r.disk.cacheFlag(), cacheSize(r.cacheLimit)), r.host(cacheSize(4*tinyCache))
	t.Cleanup(func() {
		r.closeAll()
		if t.Failed() {
			t.Logf("the last steps:\n%s", strings.Join(r.history[max(0, len(r.history)-historyShown):], "\n"))
		}
	})
	r.openAll()
	return r
}

func (r *run) play(ops int) {
	gap := 200
	if ops <= quickOps {
		// Each event then comes at least once.
		gap = ops / (2 * len(events))
	}
	for r.counts["calls"] < ops {
		for range 1 + r.random.IntN(2*gap) {
			r.call()
		}
		r.nextEvent()
	}
	r.begin("the last meeting")
	r.meet()
	r.t.Log(r.counts)
}

func (r *run) call() {
	var choices []call
	s := r.subjects[r.random.IntN(len(r.subjects))]
	for _, c := range calls {
		for range c.weight {
			if !c.overwrites || !s.appending {
				choices = append(choices, c)
			}
		}
	}
	c := choices[r.random.IntN(len(choices))]
	r.counts["calls"]++
	r.begin(s.name + ": " + c.name)
	r.judge(s, c.do(r, s))
}

// judge ends the test if something was wrong with a file, unless a store was lost and the mount says so.
func (r *run) judge(s *subject, fault error) {
	r.t.Helper()
	if fault != nil && (r.dying || !r.settleLosses()) {
		r.t.Fatalf("%s: %v, at step %s", s.name, fault, r.history[len(r.history)-1])
	}
}

// unless returns err unless it is one of some excused errors, or comes from a kill.
func (r *run) unless(err error, excused ...unix.Errno) error {
	if r.dying || slices.ContainsFunc(excused, func(errno unix.Errno) bool { return errors.Is(err, errno) }) {
		return nil
	}
	return err
}

func (r *run) begin(step string) {
	r.history = append(r.history, fmt.Sprint(r.counts["calls"], " ", step))
}

// note adds to the history of the present step.
func (r *run) note(format string, args ...any) {
	r.history[len(r.history)-1] += " " + fmt.Sprintf(format, args...)
}

func (r *run) openAll() {
	for _, s := range r.subjects {
		cfstest.Check(r.t, r.open(s))
	}
}

// closeAll is for a mount that may be dead.
func (r *run) closeAll() {
	for _, s := range r.subjects {
		_ = r.close(s)
	}
}
