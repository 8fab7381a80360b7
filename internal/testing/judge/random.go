package judge

import (
	"fmt"
	"math/rand/v2"
	"slices"
)

// Furnish fills a volume with files that are linked and not, at the top and in folders.
var Furnish = []Call{
	{Verb: Mkdir, Path: "d"}, {Verb: Mkdir, Path: "e"},
	{Verb: Write, Path: "f", Data: "old f\n"}, {Verb: Write, Path: "g", Data: "old g\n"}, {Verb: Link, Path: "g", To: "e/g"},
	{Verb: Write, Path: "d/f", Data: "old d/f\n"},
}

// A Series makes up histories, and plays each in new worlds.
type Series struct {
	Hosts int
	// Happenings are those that come between the work, besides Sync and Gather. Repeats make one likelier.
	Happenings []Happening
	NewWorld   func() World
	// MostEvents bounds a history's length.
	MostEvents int
}

// Run judges the history that a seed gives. If that fails, the error has the shortest script that fails too.
func (s Series) Run(seed uint64) error {
	random := rand.New(rand.NewPCG(seed, 1))
	g := NewGame(s.NewWorld(), s.Hosts)
	meetings := [2]Script{s.meeting(random), s.meeting(random)}
	err := s.improvise(g, random)
	script := slices.Clone(g.Played)
	if err == nil {
		err = s.compare(g, script, meetings)
	}
	if err == nil {
		return nil
	}
	script = script.Shrink(func(shorter Script) bool { return s.Judge(shorter, meetings) != nil })
	if again := s.Judge(script, meetings); again != nil {
		err = again
	}
	return fmt.Errorf("seed %d:\n%v\n%w", seed, script, err)
}

// Judge plays a script, and then each of two ways for the hosts to meet.
func (s Series) Judge(script Script, meetings [2]Script) error {
	g := NewGame(s.NewWorld(), s.Hosts)
	if err := g.Play(script...); err != nil {
		return err
	}
	return s.compare(g, script, meetings)
}

// compare is clause 5, for a game that has played the script.
func (s Series) compare(g *Game, script Script, meetings [2]Script) error {
	var survivors [2][]string
	for i, meeting := range meetings {
		if i > 0 {
			g = NewGame(s.NewWorld(), s.Hosts)
			if err := g.Play(script...); err != nil {
				return err
			}
		}
		server := g.server
		if err := g.Play(meeting...); err != nil {
			return fmt.Errorf("%v\n%w", g.Played[len(script):], err)
		}
		survivors[i] = g.Survivors(g.Sight(0).Tree, server)
	}
	if !slices.Equal(survivors[0], survivors[1]) {
		return fmt.Errorf("%q survive\n%v\nand %q survive\n%v", survivors[0], meetings[0], survivors[1], meetings[1])
	}
	return nil
}

// meeting brings all hosts back in some order. Where the world allows, their uploads interleave.
func (s Series) meeting(random *rand.Rand) (events Script) {
	for h := range s.Hosts {
		events = append(events, Event{Happening: Close, Host: h})
	}
	for i := random.IntN(6); i > 0 && slices.Contains(s.Happenings, SendSome); i-- {
		some := SendSome
		if slices.Contains(s.Happenings, Overtake) && random.IntN(2) == 0 {
			some = Overtake
		}
		events = append(events, Event{Happening: some, Host: random.IntN(s.Hosts), Number: 1 + random.IntN(2)})
	}
	for _, h := range random.Perm(s.Hosts) {
		events = append(events, Event{Happening: Sync, Host: h})
	}
	return append(events, Event{Happening: Gather})
}

func (s Series) improvise(g *Game, random *rand.Rand) error {
	if err := g.Play(Event{Happening: Calls, Calls: Furnish}, Event{Happening: Gather}); err != nil {
		return err
	}
	actor := &Actor{Random: random}
	// Some histories are all work, and some full of news.
	newsInTen := random.IntN(5)
	for range 2 + random.IntN(s.MostEvents) {
		e := Event{Host: random.IntN(s.Hosts)}
		switch shown := g.Sight(e.Host); {
		case random.IntN(10) < newsInTen:
			e.Happening = pick(random, append([]Happening{Sync, Sync, Gather}, s.Happenings...))
			e.Number = 1 + random.IntN(2)
		case len(shown.Conflicts) > 0 && random.IntN(3) == 0:
			e.Happening = Repair
			e.Path, e.Keep = actor.Repair(shown.Conflicts)
			e.Path = timeless(e.Path)
		default:
			e.Happening, e.Calls = Calls, actor.Calls(shown.Tree)
			for i, c := range e.Calls {
				e.Calls[i].Path, e.Calls[i].To = timeless(c.Path), timeless(c.To)
			}
		}
		if err := g.Play(e); err != nil {
			return err
		}
	}
	return nil
}
