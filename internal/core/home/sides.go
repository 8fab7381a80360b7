package home

import (
	"cmp"
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// An operation that has missed a turn in its set is applied to a side: a copy of the set as its host knew it.
// The home makes that from its history by ordinary creations, whose ids follow from the side's. So a copy
// that a crash has cut short is finished when the operation comes again.

// A detour is the way from a late operation's set to the side that it fits.
type detour struct {
	// last is the twinning of that side, and op the operation as it applies there.
	last volume.Twinning
	op   *volume.Op
	// missing are the creations that must be ordered first.
	missing []*volume.Op
}

// mostSides bounds a detour. A side has one of its own only if another host changed it while it was still being written.
const mostSides = 64

// detourFor returns the zero detour for an operation that is not late. The records may be ahead of the head.
func (s *section) detourFor(now volume.Records, op *volume.Op) (d detour, err error) {
	for range mostSides {
		late, err := volume.Late(now, op)
		if !late || err != nil {
			return d, err
		}
		anchor, err := volume.Resolve(now, op.In.Anchor)
		if err != nil {
			return d, err
		}
		d.last = volume.TwinningFor(anchor, op.In)
		if !slices.Contains(anchor.Sides, d.last.Side()) {
			if d.missing, err = s.copySet(d.last, op); len(d.missing) > 0 || err != nil {
				return d, err
			}
		}
		if op, err = d.last.Divert(now, op); err != nil {
			return d, err
		}
		d.op = op
	}
	return d, nil
}

// apply is volume.Apply for the operation that the detour is for.
func (d detour) apply(before volume.Records, late *volume.Op) ([]*volume.Node, volume.Outcome, error) {
	if d.op == nil {
		return volume.Apply(before, late)
	}
	nodes, outcome, err := volume.Apply(before, d.op)
	if err != nil {
		return nil, outcome, err
	}
	now := volume.NewOverlay(before)
	for _, n := range nodes {
		now.Set(n)
	}
	anchor, err := d.last.Note(now, late)
	if anchor != nil {
		nodes = append(nodes, anchor)
	}
	return nodes, max(outcome, volume.Conflicted), err
}

// lastTurns has an entry's last operation in each set, by its anchor.
type lastTurns map[volume.ID]volume.Turn

// endBefore reports whether the entry must end before an operation, and otherwise notes that. An entry
// keeps only its last records, and a side may have to start from a state that some other host has seen.
func (last lastTurns) endBefore(op *volume.Op) bool {
	steps := slices.DeleteFunc(slices.Clone(op.Steps()), func(step *volume.Op) bool { return step.In == nil })
	for _, step := range steps {
		if before, some := last[step.In.Anchor]; some && (before.Cache != step.In.Cache || before.Last == step.In.Shown) {
			return true
		}
	}
	for _, step := range steps {
		last[step.In.Anchor] = volume.Turn{Cache: step.In.Cache, Last: op.ID}
	}
	return false
}

// stateFor returns the last state in which a mark fitted a set, and the anchor that it fitted: the set's own, or that
// of a side whose work the host had seen on its way. Where the history does not go back that far, it gives the nearest.
func (s *section) stateFor(anchor *volume.Node, m *volume.SetMark) (then State, fitted *volume.Node, err error) {
	seen, err := s.orderedAt(m.Seen)
	if err != nil {
		return then, nil, err
	}
	kept := s.log.retained()
	then, fitted = s.at(s.head.Seq), anchor
	if seen == 0 && !m.Seen.IsZero() {
		// The host has seen work that this home has lost, or is yet to get.
		return then, fitted, nil
	}
	for seq := s.head.Seq; kept.has(seq); {
		n, err := s.at(seq).Node(anchor.ID)
		if err != nil || n == nil {
			return then, fitted, err
		} else if n.Live() {
			then, fitted = s.at(seq), n
		}
		if m.Fits(n) || n.Seq <= seen || n.Seq == 0 {
			break
		}
		seq = n.Seq - 1
	}
	for i := 0; i < len(anchor.Sides) && !m.Fits(fitted) && !m.Seen.IsZero() && kept.has(seen); i++ {
		if side, err := s.at(seen).Node(anchor.Sides[i]); err != nil || m.Fits(side) {
			return s.at(seen), side, err
		}
	}
	return then, fitted, nil
}

// orderedAt returns the sequence number of an operation's entry, or zero.
func (s *section) orderedAt(op volume.ID) (uint64, error) {
	got := kv.GetAll(s.store, [][]byte{s.opKey(op)})[0]
	if got.Err != nil && !errors.Is(got.Err, kv.ErrNotFound) {
		return 0, got.Err
	}
	return decodeOrdering(got.Value).seq, nil
}

// copySet returns the creations of a late operation's side that have not been ordered yet.
func (s *section) copySet(w volume.Twinning, late *volume.Op) ([]*volume.Op, error) {
	then, source, err := s.stateFor(w.Anchor, late.In)
	if err != nil {
		return nil, err
	}
	c := copier{then: then, twins: w.From(source.ID), late: late, made: map[volume.ID]bool{}}
	beside := w.Anchor
	if beside.Turn.Swept() {
		// A repair has moved it to a name that means nothing.
		beside = source
	}
	top := c.add(source, wantedName(beside))
	top.Aside, top.In = true, w.Mark(late.In)
	switch {
	case late.In.Anchor != w.Anchor.ID && source.Kind != volume.Dir:
		// Both hosts have made the database, and so far the late one's has no companions.
	case late.In.Anchor != w.Anchor.ID:
		c.then, c.twins = s.at(s.head.Seq), w
		err = c.addBeginnings(w.Anchor.ID, w.Side())
	case source.Kind == volume.Dir:
		err = c.addFolder(source.ID)
	default:
		err = c.addCompanions(source, top.In)
	}
	if err != nil {
		return nil, err
	}
	return s.unordered(c.ops)
}

// A copier works out the creations of a side.
type copier struct {
	then  State
	twins volume.Twinning
	late  *volume.Op
	ops   []*volume.Op
	// made has the nodes that have been copied.
	made map[volume.ID]bool
}

func (c *copier) add(n *volume.Node, to volume.Link) *volume.Op {
	id := c.twins.Of(n.ID)
	op := &volume.Op{
		ID: id, Kind: volume.OpCreate, User: c.late.User, Host: c.late.Host, Time: c.late.Time,
		Node: id, To: to, New: n.Values(),
	}
	if c.made[n.ID] {
		// A further name needs an id of its own.
		op.ID.Origin += uint64(len(c.ops))
		op.Kind, op.New, op.Base.Content = volume.OpLink, volume.Values{}, n.Content
	}
	c.ops, c.made[n.ID] = append(c.ops, op), true
	return op
}

func (c *copier) addFolder(top volume.ID) error {
	for dirs := []volume.ID{top}; len(dirs) > 0; dirs = dirs[1:] {
		listed := map[volume.ID]bool{}
		err := c.then.List(dirs[0], false, func(n *volume.Node) error {
			if dirs[0] == top && c.leavesOut(n) {
				return nil
			}
			for _, l := range n.Links {
				if l.Dir == dirs[0] && !listed[n.ID] {
					c.add(n, volume.Link{Dir: c.twins.Of(l.Dir), Name: l.Name})
				}
			}
			if listed[n.ID] = true; n.Kind == volume.Dir {
				dirs = append(dirs, n.ID)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// leavesOut reports whether an entry of the anchor is a folder that is no part of the set.
// What the late host does there reaches the original, so a copy would only go stale.
func (c *copier) leavesOut(n *volume.Node) bool {
	return n.Kind == volume.Dir && !c.late.In.Kind.Has(n.Links[0].Name+"/")
}

// addBeginnings copies what the late host had put in its folder before that could be known for a set, as happens
// with a bare git folder. That has been merged into the other host's, and its creation is still among its writers.
func (c *copier) addBeginnings(dir, twin volume.ID) error {
	var own []*volume.Node
	fromLateHost := func(op volume.ID) bool { return op.Origin == c.late.In.Anchor.Origin }
	err := c.then.List(dir, false, func(n *volume.Node) error {
		writers := append([]volume.ID{n.Writer}, n.Cowriters...)
		if i := slices.IndexFunc(writers, fromLateHost); i >= 0 && (twin != c.twins.Side() || !c.leavesOut(n)) {
			known := n.Clone()
			if i > 0 {
				known.ID, known.MergedInto = writers[i], n.ID
			}
			own = append(own, known)
		}
		return nil
	})
	for _, n := range own {
		made := c.add(n, volume.Link{Dir: twin, Name: wantedName(n).Name})
		if n.Kind == volume.Dir && err == nil {
			err = c.addBeginnings(cmp.Or(n.MergedInto, n.ID), made.Node)
		}
	}
	return err
}

// wantedName returns the name that n would have but for a conflict.
func wantedName(n *volume.Node) volume.Link {
	for _, conflict := range slices.Backward(n.Conflicts) {
		if conflict.Beside() {
			return conflict.Wanted
		}
	}
	return n.Links[0]
}

// addCompanions leaves it to the rules to name them after the side's database.
func (c *copier) addCompanions(database *volume.Node, side *volume.SetMark) error {
	for _, l := range volume.Companions(database.Links[0]) {
		id, errName := c.then.Child(l)
		n, errNode := c.then.Node(id)
		if err := cmp.Or(errName, errNode); err != nil {
			return err
		} else if n != nil && n.Kind == volume.File {
			c.add(n, l).In = side
		}
	}
	return nil
}
