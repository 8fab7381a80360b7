package merging

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/testing/judge"
)

// A setTrial judges hosts that work in a folder and a database which are sets. It knows only what each host showed
// before and after each call. Whatever a host shows of a set must be a state that some host's own calls have made,
// and in the end every state that no host has gone on from must be there, with one conflict for each beyond the first.
type setTrial struct {
	world  *world
	random *rand.Rand
	story  []string
	// made has every state, and leaves those that nobody has changed further.
	made, leaves map[string]bool
	writes       int
}

var setFurniture = []judge.Call{
	{Verb: judge.Mkdir, Path: ".hg"}, {Verb: judge.Mkdir, Path: ".hg/d"},
	{Verb: judge.Write, Path: ".hg/log", Data: "first\n"}, {Verb: judge.Write, Path: ".hg/d/f", Data: "old\n"},
	{Verb: judge.Link, Path: ".hg/d/f", To: ".hg/g"},
	{Verb: judge.Write, Path: "x.db", Data: strings.Repeat(" ", 512)}, {Verb: judge.Write, Path: "x.db-wal", Data: "first\n"},
}

// setsIn describes each set and side of a tree, by the path of its folder or its database.
func setsIn(tree judge.Tree) map[string]string {
	states := map[string]string{}
	for _, at := range tree.Paths() {
		top, below, _ := strings.Cut(at, "/")
		if database, suffix, found := strings.Cut(at, ".db"); found {
			top, below = database+".db", "database"+suffix
		}
		f := tree[at]
		states[top] += fmt.Sprintf("%s %d %o %q; ", below, f.Kind, f.Mode, strings.TrimSpace(f.Data))
	}
	return states
}

func (s *setTrial) states(h int) (map[string]string, judge.Sight, error) {
	shown, err := s.world.Look(h)
	return setsIn(shown.Tree), shown, err
}

// calls returns some that change a set, of which the last leaves a mark that no other state has.
func (s *setTrial) calls(top string) []judge.Call {
	s.writes++
	text := fmt.Sprintf("write %d\n", s.writes)
	if strings.HasSuffix(top, ".db") {
		page := judge.Call{Verb: judge.Write, Path: top, Data: fmt.Sprintf("%-512s", text)}
		frame := judge.Call{Verb: judge.Append, Path: top + "-wal", Data: text}
		return [][]judge.Call{{frame}, {frame, page}, {page, {Verb: judge.Unlink, Path: frame.Path}}}[s.random.IntN(3)]
	}
	name := func() string { return path.Join(top, []string{"f", "g", "d", "d/f", "e", "e/g"}[s.random.IntN(6)]) }
	verbs := []judge.Verb{judge.Write, judge.Write, judge.Append, judge.Mkdir, judge.Rmdir, judge.Unlink, judge.Rename, judge.Link, judge.Exchange, judge.Chmod}
	var calls []judge.Call
	for range s.random.IntN(4) {
		calls = append(calls, judge.Call{Verb: verbs[s.random.IntN(len(verbs))], Path: name(), To: name(), Data: text, Mode: 0o700})
	}
	return append(calls, judge.Call{Verb: judge.Append, Path: top + "/log", Data: text})
}

func (s *setTrial) work(h int) error {
	before, _, err := s.states(h)
	tops := slices.Sorted(maps.Keys(before))
	top := tops[s.random.IntN(len(tops))]
	state := before[top]
	for _, c := range s.calls(top) {
		// A call that POSIX refuses changes nothing.
		s.story = append(s.story, fmt.Sprintf("host %d: %v: %v", h, c, s.world.Call(h, c)))
		after, _, failed := s.states(h)
		delete(s.leaves, state)
		state, err = after[top], errors.Join(err, failed)
		s.made[state] = true
	}
	s.leaves[state] = true
	return err
}

func (s *setTrial) happen(e judge.Event) error {
	s.story = append(s.story, e.String())
	if err := s.world.Happen(e); errors.Is(err, judge.ErrWithheld) {
		return s.happen(judge.Event{Happening: judge.Sync, Host: e.Host})
	} else if err != nil {
		return err
	}
	shown, _, err := s.states(e.Host)
	for top, state := range shown {
		if !s.made[state] {
			return fmt.Errorf("host %d shows a %s that no host has made: %s", e.Host, top, state)
		}
	}
	return err
}

func (s *setTrial) gather() (err error) {
	for i := 0; i < 2*len(s.world.hosts) && err == nil; i++ {
		err = s.happen(judge.Event{Happening: judge.Sync, Host: i % len(s.world.hosts)})
	}
	return err
}

func (s *setTrial) play() error {
	for _, c := range setFurniture {
		must(s.world.Call(0, c))
	}
	first, _, _ := s.states(0)
	for _, state := range first {
		s.made[state], s.leaves[state] = true, true
	}
	err := s.gather()
	s.story = nil
	happenings := append([]judge.Happening{judge.Sync, judge.Sync}, threeHosts.Happenings...)
	for i := 2 + s.random.IntN(24); i > 0 && err == nil; i-- {
		e := judge.Event{Happening: happenings[s.random.IntN(len(happenings))], Host: s.random.IntN(3), Number: 1 + s.random.IntN(2)}
		switch _, recorded := s.world.devices[e.Number]; {
		case s.random.IntN(2) == 0:
			err = s.work(e.Host)
		case e.Happening != judge.Plug || recorded:
			err = s.happen(e)
		}
	}
	if err == nil {
		err = s.gather()
	}
	if err != nil {
		return err
	}
	return s.verdict()
}

func (s *setTrial) verdict() error {
	last, shown, err := s.states(0)
	kept := slices.Collect(maps.Values(last))
	for state := range s.leaves {
		if !slices.Contains(kept, state) {
			return fmt.Errorf("a host's last state is lost: %s\n%q are left", state, last)
		}
	}
	if sets := 2; len(shown.Conflicts) != len(last)-sets {
		return fmt.Errorf("%v are listed for %q", shown.Conflicts, last)
	}
	return err
}

func TestRandomHistoriesInSets(t *testing.T) {
	inParallel(t, *runs, func(run uint64) error {
		seed := *firstSeed + run
		s := &setTrial{world: newWorld(3), random: rand.New(rand.NewPCG(seed, 2)), made: map[string]bool{}, leaves: map[string]bool{}}
		if err := s.play(); err != nil {
			return fmt.Errorf("seed %d:\n%s\n%w", seed, strings.Join(s.story, "\n"), err)
		}
		return nil
	})
}

func TestPendingWorkInASetDoesNotMixWithItsRestoredState(t *testing.T) {
	s := &setTrial{world: newWorld(3), made: map[string]bool{}, leaves: map[string]bool{}}
	w := s.world
	frame := func(text string) { must(w.Call(0, judge.Call{Verb: judge.Append, Path: "x.db-wal", Data: text})) }
	sync := func() { must(w.Happen(judge.Event{Happening: judge.Sync})) }
	for _, c := range setFurniture {
		must(w.Call(0, c))
	}
	sync()
	snapshot := uint64(len(w.log))
	must(w.Call(0, judge.Call{Verb: judge.Write, Path: "x.db", Data: fmt.Sprintf("%-512s", "newer")}))
	sync()
	frame("pending\n")
	restoration := volume.Restoration{To: snapshot, From: uint64(len(w.log)), Origin: 1 << 50}
	must(w.home.Restore(restoration, func(ops []*volume.Op) error {
		_, err := w.commit(ops)
		return err
	}))
	sync()
	got, _, err := s.states(0)
	delete(got, ".hg")
	want := map[string]string{
		"x.db":                            `database 0 644 ""; database-wal 0 644 "first"; `,
		"x.conflict-a-19700101T000000.db": `database 0 644 "newer"; database-wal 0 644 "first\npending"; `,
	}
	if err != nil || !maps.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
}
