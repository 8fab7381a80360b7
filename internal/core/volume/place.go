package volume

import "slices"

// resolved returns l in the folder that its own was merged into, if any.
func (t *txn) resolved(l Link) Link {
	if dir := t.node(l.Dir); dir != nil {
		l.Dir = dir.ID
	}
	return l
}

// held returns the name of n that a host knows as l.
func (t *txn) held(n *Node, s Sighting, l Link) (Link, bool) {
	l = t.resolved(l)
	if slices.Contains(n.Names(), l) {
		return l, true
	}
	for _, c := range n.Conflicts {
		standsIn := c.Beside() && c.Known != Link{} && (c.Known == l || c.Wanted == l)
		if standsIn && !s.saw(c.ID) && slices.Contains(n.Names(), c.At) {
			t.note(Adjusted)
			return c.At, true
		}
	}
	return Link{}, false
}

// has is held for a name that a host gives. A conflict name will do only while that is taken.
func (t *txn) has(n *Node, s Sighting, l Link) (Link, bool) {
	at, ok := t.held(n, s, l)
	return at, ok && t.child(t.resolved(l)) != nil
}

// destination returns where l leads now. It brings deleted folders back, and
// falls back on the root for one that the volume does not know.
func (t *txn) destination(l Link) Link {
	var deleted []*Node
	dir := t.node(l.Dir)
	for dir != nil && dir.Kind == Dir && dir.Deleted && len(deleted) < maxDepth {
		deleted = append(deleted, dir)
		dir = t.node(dir.Parent())
	}
	l.Dir = Root
	if dir.Live() && dir.Kind == Dir {
		l.Dir = dir.ID
	} else {
		t.note(Adjusted)
	}
	for _, dead := range slices.Backward(deleted) {
		dir = t.node(dead.ID)
		if !dir.Live() {
			dir, _ = t.place(dead, Link{l.Dir, dead.Links[0].Name}, Displaced)
			if dir.ID == dead.ID {
				t.undelete(dir, dead.Deletions)
			}
		}
		l.Dir = dir.ID
	}
	return l
}

// alike reports whether two nodes can stand for each other under one name.
func alike(a, b *Node) bool {
	return a.Kind == b.Kind && a.Content == b.Content && a.Target == b.Target && a.Rdev == b.Rdev
}

// place gives n the name l, and returns the node and the name that came of it. If l
// holds the same thing, n is merged into that. If it holds another, n goes beside it.
func (t *txn) place(n *Node, l Link, kind ConflictKind) (*Node, Link) {
	switch there := t.child(l); {
	case there == nil:
		return t.link(n, l), l
	case n.Deleted && n.Entries == 0 && alike(n, there) && !t.makesRival(n, there):
		return t.merge(n, there), l
	}
	return t.displace(n, l, kind)
}

// displace gives n a conflict name beside l.
func (t *txn) displace(n *Node, l Link, kind ConflictKind) (*Node, Link) {
	c := Conflict{Kind: kind, Loser: t.side(), At: l, Wanted: l, Known: l}
	for try := 1; c.At == l || t.child(c.At) != nil; try++ {
		c.At.Name = ConflictName(l.Name, n.Kind, ConflictTag(t.op.Host, t.op.Time), try)
	}
	if there := t.child(l); there != nil {
		c.Winner, c.Rival = there.lastKeeper(), there.Writer
		// Of two versions of one file the sides are who wrote them, whoever has moved it.
		if kind == Diverged || slices.ContainsFunc(there.Conflicts, deletionBy(t.op.Author())) && !there.isDropped() {
			c.Winner = there.editor()
		}
		if there.Turn != (Turn{}) {
			c.Winner = there.Turn.side()
		}
	}
	return t.mark(t.link(n, c.At), c), c.At
}
