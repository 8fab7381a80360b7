package judge

import (
	"errors"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
)

// A World is hosts that share a volume, and that hear of each other only when a script says so.
type World interface {
	// Call returns the error that a program would get.
	Call(host int, c Call) error
	// Repair says why it was refused, if it was.
	Repair(host int, at, keep string) error
	Look(host int) (Sight, error)
	// Happen carries out any other event but Gather.
	Happen(e Event) error
}

// ErrWithheld is from a Plug after which the host holds back work that it cannot place in time. It then syncs.
var ErrWithheld = errors.New("the host holds back some of the device's work")

// A Game plays events in a world, and judges each.
type Game struct {
	*Judge
	World World
	// Played has the events so far.
	Played Script

	server  Knowledge
	devices map[int]Knowledge
	// opened says of each host whether it has left a file open.
	opened []bool
	// fetched is what each host has had from the server itself.
	fetched []Knowledge
}

// NewGame starts on an empty volume.
func NewGame(w World, hosts int) *Game {
	return &Game{Judge: New(hosts), World: w, devices: map[int]Knowledge{}, opened: make([]bool, hosts), fetched: make([]Knowledge, hosts)}
}

// Play stops at the first event that goes wrong.
func (g *Game) Play(events ...Event) error {
	for _, e := range events {
		g.Played = append(g.Played, e)
		if err := g.play(e); err != nil {
			return fmt.Errorf("after %q: %w", e, err)
		}
	}
	return nil
}

func (g *Game) play(e Event) error {
	h := e.Host
	switch e.Happening {
	case Calls:
		return g.call(h, e.Calls)
	case Repair:
		return g.repair(h, g.resolve(h, e.Path), e.Keep)
	case Gather:
		return g.gather()
	case Plug:
		return g.plug(e)
	case Sync, Revalidate:
		if err := g.close(h); err != nil {
			return err
		}
	}
	if err := g.World.Happen(e); err != nil {
		return err
	}
	switch e.Happening {
	case Close, Crash:
		g.Closed(h)
		g.opened[h] = false
		return g.learn(h, Knowledge{})
	case Sync, Send:
		g.server = g.server.With(g.Knows(h))
	case SendSome, Overtake:
		g.server = g.server.With(g.Knows(h).Perhaps())
	case Record:
		g.devices[e.Number] = g.Knows(h)
	}
	g.Sent(h)
	if e.Happening == Sync || e.Happening == Receive || e.Happening == Revalidate {
		g.fetched[h] = g.server
		return g.learn(h, g.server)
	}
	return nil
}

func (g *Game) close(h int) error {
	if !g.opened[h] {
		return nil
	}
	return g.play(Event{Happening: Close, Host: h})
}

func (g *Game) look(h int, judge func(Sight) error) error {
	shown, err := g.World.Look(h)
	if err == nil {
		err = judge(shown)
	}
	if err != nil {
		return fmt.Errorf("on host %d, %w\n%v\n  conflicts: %v", h, err, shown.Tree, shown.Conflicts)
	}
	return nil
}

// learn has the tree judged anew only if there is news. Without, it must not have changed.
func (g *Game) learn(h int, news Knowledge) error {
	return g.look(h, func(shown Sight) error {
		if news == (Knowledge{}) {
			return g.Expect(h, shown)
		}
		return g.Learn(h, news, shown)
	})
}

func (g *Game) call(h int, calls []Call) error {
	for _, c := range calls {
		c.Path = g.resolve(h, c.Path)
		if c.Verb != Setxattr {
			c.To = g.resolve(h, c.To)
		}
		if g.Sight(h).Tree.ThroughLink(c) {
			return nil
		}
		result := g.World.Call(h, c)
		if err := g.Do(h, c, result); err != nil {
			return err
		} else if result != nil {
			break
		}
		g.opened[h] = g.opened[h] || c.Open
	}
	return g.learn(h, Knowledge{})
}

// ThroughLink reports whether a call would follow a symbolic link, which plain trees do not model.
func (t Tree) ThroughLink(c Call) bool {
	isLink := func(at string) bool { return t[at] != nil && t[at].Kind == Symlink }
	for _, at := range []string{c.Path, c.To} {
		for at = path.Dir(at); at != "."; at = path.Dir(at) {
			if isLink(at) {
				return true
			}
		}
	}
	return isLink(c.Path) && (c.Verb == Chmod || c.Verb == Setxattr || c.Verb == Touch)
}

func (g *Game) repair(h int, at, keep string) error {
	if err := g.close(h); err != nil {
		return err
	}
	refusal := g.World.Repair(h, at, keep)
	return g.look(h, func(shown Sight) error { return g.Repair(h, at, keep, refusal, shown) })
}

func (g *Game) plug(e Event) error {
	news, recorded := g.devices[e.Number]
	if !recorded {
		return nil
	}
	err := g.World.Happen(e)
	switch {
	case errors.Is(err, ErrWithheld):
		g.server = g.server.With(news)
		return g.syncUnseen(e.Host)
	case err != nil:
		return err
	case g.fetched[e.Host].Covers(news):
		// The work comes late, and must change nothing.
		news = Knowledge{}
	}
	return g.learn(e.Host, news)
}

// syncUnseen syncs a host that shows an unknown part of some news, so its tree is judged only afterwards.
func (g *Game) syncUnseen(h int) error {
	if err := g.World.Happen(Event{Happening: Close, Host: h}); err != nil {
		return err
	}
	g.Closed(h)
	g.opened[h] = false
	return g.play(Event{Happening: Sync, Host: h})
}

func (g *Game) gather() error {
	hosts := len(g.opened)
	for i := range 2*hosts - 1 {
		if err := g.play(Event{Happening: Sync, Host: i % hosts}); err != nil {
			return err
		}
	}
	return g.Together()
}

var conflictTime = regexp.MustCompile(`-\d{8}T\d{6}`)

// timeless returns a path as a script has it.
func timeless(at string) string {
	if !strings.Contains(at, conflictMark) {
		return at
	}
	return conflictTime.ReplaceAllString(at, "-*")
}

// resolve puts back the times that a script has left out of a path.
func (g *Game) resolve(h int, at string) string {
	star := strings.LastIndex(at, "*")
	if star < 0 {
		return at
	}
	paths := g.Sight(h).Tree.Paths()
	for end := len(at); end > star; end-- {
		if i := slices.IndexFunc(paths, func(known string) bool { return timeless(known) == at[:end] }); i >= 0 {
			return paths[i] + at[end:]
		}
	}
	return plain(at)
}
