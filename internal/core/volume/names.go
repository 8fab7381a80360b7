package volume

import "slices"

// These are the rules for names. A name that a host gives is always given, under
// a conflict name if need be. A host takes only the names that it had seen.

func (t *txn) addLink() {
	seen := t.op.Subject()
	n, _ := t.meant(seen)
	if n == nil || n.Kind == Dir || len(n.Names()) >= MaxLinks {
		t.note(Refused)
		return
	}
	if n.Deleted {
		// Whoever deleted it took the names that they knew, and those stay gone.
		t.note(Adjusted)
	}
	n = t.name(n, seen)
	if at, ok := t.has(n, seen, t.op.To); ok {
		t.note(Adjusted)
		t.dropLastResort(n, seen, at)
		return
	}
	to := t.destination(t.op.To)
	placed, at := t.place(n, to, Displaced)
	placed = t.dropLastResort(placed, seen, at)
	t.succeed(placed, at == to && placed.ID == n.ID)
}

// name notes that the operation gives n a name.
func (t *txn) name(n *Node, s Sighting) *Node {
	if s.Seen != nil && !s.covers(n) || len(s.namersUnseen(n)) > 0 {
		t.note(Adjusted)
	}
	return t.amend(t.stake(n, s), func(n *Node) { n.Namer = t.op.Author() })
}

// remove takes a name from a node. If it was the last that the host knew, that
// withdraws the stakes that the host had seen.
func (t *txn) remove(s Sighting, from Link) {
	n, named := t.meant(s)
	if n == nil || n.ID == Root {
		t.note(Adjusted)
		return
	}
	found := slices.Contains(n.Names(), t.resolved(from))
	if named.ID != n.ID {
		// The host took its copy for the file itself, and so meant that to go too.
		if _, ok := t.held(named, s, from); ok {
			t.removeFrom(named, s, from)
		} else if !s.Linked {
			t.bury(t.withdraw(named, s))
		}
	}
	n = t.removeFrom(t.node(n.ID), s, from)
	lost := from
	if found && t.op.Kind == OpRemove && t.op.To != (Link{}) {
		// The name that the user deleted may be one under which another host has saved the file.
		lost, found = t.op.To, false
	}
	if heir := t.successor(n, s, lost); heir != nil && !found {
		t.mark(heir, Conflict{Kind: Undeleted, Loser: t.side(), Winner: heir.editor()})
	}
}

func (t *txn) removeFrom(n *Node, s Sighting, from Link) *Node {
	at, found := t.held(n, s, from)
	last := !s.Linked
	if s.Seen == nil {
		last = len(n.Names()) <= 1 && (found || !s.Linked)
	}
	if !found || !s.covers(n) || len(s.namersUnseen(n)) > 0 {
		t.note(Adjusted)
	}
	// Another host has deleted the same version, and a further name has kept it without any conflict.
	repeated := !found && len(s.deletionsUnseen(n)) > 0 && len(n.Conflicts) == 0
	n = t.noteMissed(n, s)
	if last && (found || s.Seen != nil || n.Deleted) {
		n = t.withdraw(n, s)
	}
	deletion := Conflict{ID: t.op.Mark(), Kind: Undeleted, Loser: t.side()}
	switch {
	case n.Deleted || !n.wanted() && n.Entries == 0:
		displaced := slices.IndexFunc(n.Conflicts, func(c Conflict) bool { return c.Kind == Displaced })
		before := n
		n = t.bury(t.settle(n, s, Link{}))
		if displaced >= 0 {
			// If it comes back, it asks again for the name that it wanted.
			n = t.amend(n, func(n *Node) { n.Links = []Link{before.Conflicts[displaced].Wanted} })
		}
		if last {
			n = t.amend(n, func(n *Node) { n.noteDeletion(t.side()) })
		}
		return n
	case found && len(n.Links) > 1:
		// A file that two hosts moved is not gone by the loss of one of its names.
		gaveWay := last && slices.ContainsFunc(n.Conflicts, func(c Conflict) bool { return c.Kind == NamedTwice })
		n = t.unname(t.settle(n, s, at), at)
		if last && !gaveWay {
			return t.amend(n, func(n *Node) { n.noteDeletion(t.side()) })
		} else if !gaveWay {
			return n
		}
	case !found && !last:
		return n
	case repeated:
		return t.amend(n, func(n *Node) { n.noteDeletion(t.side()) })
	case !last:
		// Each host has taken a different name, and none meant to delete the file.
		deletion.Known = at
	}
	switch {
	case n.Kind == Dir && len(n.Namers) == 0:
		deletion.Winner = Side{Author: n.Editor}
	case n.isDropped() || s.covers(n):
		deletion.Winner = n.lastKeeper()
	default:
		deletion.Winner = n.editor()
	}
	return t.mark(n, deletion)
}

// dropLastResort takes from n, which has just been given a name, any that it had kept only for want of another.
func (t *txn) dropLastResort(n *Node, s Sighting, given Link) *Node {
	lastResort := func(c Conflict) bool { return c.Kind == Undeleted && c.Known != Link{} && !s.saw(c.ID) }
	for _, c := range n.Conflicts {
		if lastResort(c) && c.Known != given && slices.Contains(n.Names(), c.Known) {
			n = t.unname(n, c.Known)
		}
	}
	return t.forget(n, lastResort)
}

// unname takes one of several names from n, with the conflicts about that name.
func (t *txn) unname(n *Node, l Link) *Node {
	return t.amend(t.unlink(n, l), func(n *Node) {
		for i, c := range n.Conflicts {
			if c.Kind == Diverged && c.At == l {
				// It is still one of two versions.
				n.Conflicts[i].At, n.Conflicts[i].Known = n.Links[0], Link{}
			}
		}
		n.forget(func(c Conflict) bool { return c.At == l || c.Kind == NamedTwice && c.Wanted == l })
	})
}

func (t *txn) withdraw(n *Node, s Sighting) *Node {
	return t.amend(n, func(n *Node) {
		n.Dropped, n.Namers = slices.Concat(n.Dropped, without(s.writersSeen(n), n.Dropped)), s.namersUnseen(n)
	})
}

// bury deletes n, with all its names, if nobody wants it any more.
func (t *txn) bury(n *Node) *Node {
	if n.wanted() || n.Entries > 0 {
		return n
	}
	for n.Live() {
		n = t.unlink(n, n.Links[len(n.Links)-1])
	}
	return t.amend(n, func(n *Node) {
		for _, c := range n.Conflicts {
			if c.Kind == Undeleted && !c.Loser.Op.IsZero() {
				n.noteDeletion(c.Loser)
			}
		}
		n.Conflicts = nil
	})
}

// A move is one node's way to a new name. All of an operation's nodes are lifted before any lands.
type move struct {
	seen     Sighting
	from, to Link
	// before is the node's record as the move found it.
	before *Node
	// at is the name that the node has lost, and is zero if it did not have that.
	at Link
	// stays says that a folder cannot be moved.
	stays bool
	// goal is where the name to leads.
	goal Link
}

func (t *txn) rename() {
	op := t.op
	if n, _ := t.meant(op.Subject()); n == nil {
		t.note(Refused)
		return
	}
	if !op.Other.Node.IsZero() {
		t.remove(op.Other, op.To)
	}
	t.moveAll(&move{seen: op.Subject(), from: op.From, to: op.To})
}

func (t *txn) exchange() {
	op := t.op
	a, _ := t.meant(op.Subject())
	b, _ := t.meant(op.Other)
	switch {
	case a == nil || b == nil || CheckName(op.From.Name) != nil:
		t.note(Refused)
	case a.ID == b.ID:
		t.note(Adjusted)
	default:
		t.moveAll(&move{seen: op.Subject(), from: op.From, to: op.To}, &move{seen: op.Other, from: op.To, to: op.From})
	}
}

func (t *txn) moveAll(moves ...*move) {
	for _, m := range moves {
		m.before, _ = t.meant(m.seen)
		if m.before == nil || m.before.ID == Root {
			t.note(Refused)
			return
		}
		m.stays = m.before.Kind == Dir && t.cannotMove(m, moves)
	}
	for _, m := range moves {
		if !m.stays {
			m.goal = t.inTrash(t.destination(m.to))
		}
	}
	// A folder that has come back may have been merged into one that is to move.
	for _, m := range moves {
		m.before = t.node(m.before.ID)
		m.stays = m.stays || m.before.Kind == Dir && t.cannotMove(m, moves)
	}
	for _, m := range moves {
		t.lift(m)
	}
	for _, m := range moves {
		t.land(m)
	}
}

// cannotMove reports whether a folder would come to lie inside itself, or has been moved elsewhere by another host.
func (t *txn) cannotMove(m *move, all []*move) bool {
	n := m.before
	if slices.ContainsFunc(all, func(other *move) bool { return t.within(other.to.Dir, n.ID) }) {
		return true
	}
	_, found := t.held(n, m.seen, m.from)
	_, arrived := t.held(n, m.seen, m.to)
	return n.Live() && !found && !arrived && (m.seen.Seen == nil || len(m.seen.namersUnseen(n)) > 0)
}

func (t *txn) lift(m *move) {
	n := t.node(m.before.ID)
	at, found := t.held(n, m.seen, m.from)
	if !found {
		t.note(Adjusted)
	}
	if _, arrived := t.held(n, m.seen, m.to); n.Kind == Dir && n.Live() && !found && !arrived {
		at, found = n.Links[0], true
	}
	n = t.name(t.noteMissed(n, m.seen), m.seen)
	// The host has changed its mind about a move that was not made.
	n = t.forget(n, func(c Conflict) bool { return c.Kind == Unmoved && c.Wanted == t.resolved(m.from) })
	if found && !m.stays {
		m.at = at
		t.unlink(t.settle(n, m.seen, at), at)
	}
}

func (t *txn) land(m *move) {
	n := t.node(m.before.ID)
	if m.stays {
		t.destination(Link{Dir: n.ID})
		t.mark(t.node(n.ID), Conflict{Kind: Unmoved, Loser: t.side(), Winner: m.before.lastKeeper(), Wanted: t.resolved(m.to)})
		return
	}
	at, agreed := t.has(n, m.seen, m.goal)
	if n.Kind == Dir && n.Live() && !agreed {
		// It has a conflict name for its goal, which has come free. A folder has only one name.
		m.at = n.Links[0]
		n = t.unlink(n, m.at)
	}
	others := n.Names()
	n = t.forget(n, func(c Conflict) bool { return c.Kind == Displaced && c.At == m.at })
	placed := n
	switch {
	case agreed:
		t.note(Adjusted)
		placed = t.forget(n, deletionBy(t.op.Author()))
	case len(others) >= MaxLinks:
		t.note(Refused)
		return
	case n.Kind == Dir && t.child(m.goal) != nil:
		placed, at = t.displace(n, m.goal, Displaced)
	default:
		placed, at = t.place(n, m.goal, Displaced)
	}
	if placed.ID != n.ID {
		t.succeed(placed, false)
		return
	}
	placed = t.dropLastResort(t.carryConflicts(placed, m.at, at), m.seen, at)
	others = slices.DeleteFunc(slices.Clone(others), func(l Link) bool { return !slices.Contains(placed.Links, l) })
	if deletions := m.seen.deletionsUnseen(m.before); m.before.Deleted || m.at == (Link{}) && !agreed && len(deletions) > 0 {
		placed = t.undelete(placed, deletions)
	}
	if unknown := m.unknownName(t, others); m.at == (Link{}) && !agreed && unknown != (Link{}) {
		placed = t.mark(placed, Conflict{Kind: NamedTwice, Loser: t.side(), Winner: m.before.lastKeeper(), At: at, Wanted: unknown})
	}
	t.succeed(t.keepDiverged(placed, m.seen), at == m.goal && !agreed)
}

// keepDiverged is for a copy that its host takes for the file itself. While both
// versions stand they are in conflict, whichever has the name.
func (t *txn) keepDiverged(n *Node, s Sighting) *Node {
	original := t.node(s.Node)
	if original.Live() && original.ID == n.Original && original.Content != n.Content && !n.InConflict() {
		t.diverge(n, original, original.Links[0])
	}
	return t.node(n.ID)
}

// unknownName returns one of some names that the host did not know of, or zero.
func (m *move) unknownName(t *txn, names []Link) Link {
	for _, l := range names {
		known := func(seen Link) bool { return t.resolved(seen) == l }
		if !m.seen.Linked || m.seen.Seen != nil && !slices.ContainsFunc(m.seen.Seen.Names, known) {
			return l
		}
	}
	return Link{}
}

// carryConflicts lets those that a host did not know of follow n to its new name, unless that ends them.
func (t *txn) carryConflicts(n *Node, from, to Link) *Node {
	if len(n.Conflicts) == 0 {
		return n
	}
	return t.amend(n, func(n *Node) {
		for i := range n.Conflicts {
			switch c := &n.Conflicts[i]; {
			case from == Link{} || c.ID == t.op.Mark():
			case c.At == from:
				c.At, c.Known = to, Link{}
			case c.Kind == NamedTwice && c.Wanted == from:
				c.Wanted = to
			}
		}
		n.forget(func(c Conflict) bool {
			return c.Kind == NamedTwice && c.At == c.Wanted || (c.Kind == Unmoved || c.Kind == Diverged) && c.Wanted == to
		})
	})
}
