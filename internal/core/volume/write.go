package volume

import (
	"cmp"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// These are the rules for what a node holds. A write replaces only the version
// that its host had seen; any other version goes on beside it.

func (t *txn) create() {
	op := t.op
	if old := t.node(op.Node); old != nil {
		// A copied cache sent the same creation in another form.
		t.note(Adjusted)
		if old.Kind == File && op.New.Kind == File && old.Content != op.New.Content {
			t.fork(old, op.New)
		}
		return
	}
	n, to := t.newNode(op.Node, op.New), t.destination(op.To)
	if op.Aside {
		t.displace(n, to, Displaced)
		return
	}
	to = t.inTrash(to)
	placed, at := t.place(n, to, Displaced)
	t.succeed(placed, at == to && placed.ID == n.ID)
}

func (t *txn) update() {
	op := t.op
	n, named := t.meant(op.Subject())
	switch {
	case op.WritesContent() && (n == nil || n.Kind != File):
		t.rescue()
		return
	case n == nil:
		t.note(Refused)
		return
	case op.WritesContent():
		t.write(n, n.ID != named.ID)
	default:
		t.change(n)
	}
	n = t.node(n.ID)
	if op.Set&Settle != 0 {
		n = t.settle(n, op.Subject(), Link{})
		if n.ID != Root {
			// Keeping a side must hold against another host's keeping the other.
			t.revive(t.stake(n, op.Subject()))
			t.reclaimName(t.node(n.ID))
		}
	}
	t.passModeOn(t.node(n.ID))
}

// reclaimName is for a side that its host has kept under the name in dispute. Hosts that hear
// of each other without the home may each see their own side there, and the home only one.
func (t *txn) reclaimName(n *Node) {
	name := t.resolved(t.op.To)
	if CheckName(name.Name) != nil || t.child(name) != nil {
		return
	}
	// The host may know a file by another of its names, whose loss ends no dispute and whose folder may be gone.
	disputed := slices.ContainsFunc(n.Conflicts, func(c Conflict) bool { return c.Beside() && c.Wanted == name })
	at, standsIn := t.held(n, t.op.Subject(), name)
	if !standsIn || !disputed || at.Dir != name.Dir {
		return
	}
	n = t.forget(n, func(c Conflict) bool { return c.Beside() && c.At == at })
	n = t.link(t.unlink(n, at), name)
	if original := t.node(n.Original); original != nil && original.Deleted {
		t.amend(original, func(original *Node) { original.Succeeded = true })
		t.inheritDeletions(n, original, t.op.Subject())
	}
}

// change makes an update that writes no content.
func (t *txn) change(n *Node) {
	update, seen := *t.op, t.op.Subject()
	if n.Kind == File && seen.Base.Content != n.Content {
		// The time was meant for a version that is gone.
		t.note(Adjusted)
		update.Set &^= SetMtime
	}
	if n.Deleted {
		t.note(Adjusted)
	}
	t.setAttrs(n, update)
}

// write gives n new content. Rerouted says that the host does not know n by its id.
func (t *txn) write(n *Node, rerouted bool) {
	op, seen := t.op, t.op.Subject()
	others := without(n.writers(), seen.writersSeen(n))
	if len(others) > 0 && n.Content != op.New.Content {
		v := n.Values()
		v.Absorb(op)
		t.fork(n, v)
		t.bury(t.amend(n, func(n *Node) {
			if len(seen.writersSeen(n)) > 0 && len(n.Names()) == 1 {
				// The stakes that the host had seen were in its own version, which goes on in the copy.
				n.Namers = seen.namersUnseen(n)
			}
			n.setWriters(others)
		}))
		return
	}
	if len(others) > 0 {
		t.note(Adjusted)
	}
	if len(others) > 0 && n.Live() {
		// The content stays as it is, and so does its time.
		update := *op
		update.Set &^= SetMtime
		n = t.setAttrs(n, update)
	} else {
		n = t.setAttrs(n, *op)
	}
	n = t.amend(n, func(n *Node) {
		if len(others) == 0 {
			t.keepCurrent(n)
			n.Version, n.Editor, n.SHA1 = Version{op.Mark(), op.New.Content}, op.Author(), content.SHA1{}
		}
		n.setWriters(with(others, op.Mark()))
	})
	if rerouted && t.node(op.Mark()) == nil {
		t.amend(&Node{ID: op.Mark(), Kind: File, Deleted: true, MergedInto: n.ID}, func(*Node) {})
	}
	if n.Deleted {
		t.revive(n)
	} else if heir := t.successor(n, seen, op.To); heir != nil && heir.Content != n.Content {
		t.diverge(n, heir, op.To)
	}
}

// keepCurrent counts a write as part of its side of a conflict, if the host did not know of that yet.
func (t *txn) keepCurrent(n *Node) {
	for i, c := range n.Conflicts {
		if c.Version == n.Writer && !t.op.Outdated && !t.op.Subject().saw(c.ID) {
			n.Conflicts[i].Version = t.op.Mark()
		}
	}
}

// nameOnHost returns what an update's host calls n.
func (t *txn) nameOnHost(n *Node) Link {
	if CheckName(t.op.To.Name) == nil || len(n.Links) == 0 {
		return t.op.To
	}
	return n.Links[0]
}

// revive brings n back under the name that an update gives, if it is deleted.
func (t *txn) revive(n *Node) {
	if n.Deleted {
		home := t.destination(t.nameOnHost(n))
		if placed, _ := t.place(t.node(n.ID), home, Displaced); placed.ID == n.ID {
			t.undelete(placed, n.Deletions)
		}
	}
}

// fork keeps a late version of the file n as a new file.
func (t *txn) fork(n *Node, v Values) {
	if len(n.Links) == 0 || t.node(t.op.Mark()) != nil {
		t.note(Refused)
		return
	}
	t.note(Adjusted)
	v.Born = Time{}
	copied, known := t.newNode(t.op.Mark(), v), t.nameOnHost(n)
	copied.Original = cmp.Or(n.Original, n.ID)
	beside := t.resolved(known)
	if n.Deleted {
		beside = t.destination(known)
	} else if t.child(beside) == nil {
		beside = n.Links[0]
	}
	placed, at := t.place(copied, beside, Diverged)
	switch {
	case placed.ID != copied.ID:
	case at == beside:
		t.undelete(placed, n.Deletions)
	default:
		t.amend(placed, func(n *Node) { n.Conflicts[0].Known = t.resolved(known) })
	}
}

// rescue keeps an edit to a file that the volume does not know, as after a
// restore to a time before the file was made.
func (t *txn) rescue() {
	op, id := t.op, t.op.Node
	if t.node(id) != nil {
		id = op.Mark()
	}
	if t.node(id) != nil || id.Origin == 0 {
		t.note(Refused)
		return
	}
	v := Values{Kind: File, Attrs: Attrs{Mode: 0o600, UID: op.New.UID, GID: op.New.GID}}
	if op.Seen != nil {
		v.Mode, v.UID, v.GID = op.Seen.Mode, op.Seen.UID, op.Seen.GID
	}
	v.Absorb(op)
	to := op.To
	if CheckName(to.Name) != nil {
		to.Name = "recovered-" + id.String()
	}
	t.note(Adjusted)
	to = t.destination(to)
	if placed, at := t.place(t.newNode(id, v), to, Displaced); placed.ID == id && at == to {
		t.undelete(placed, nil)
	}
}

// merge makes n, which has no name, an alias of the same thing that holds the name it wanted.
func (t *txn) merge(n, there *Node) *Node {
	t.note(Adjusted)
	t.amend(n, func(n *Node) { n.MergedInto, n.Conflicts, n.Deletions = there.ID, nil, nil })
	if !n.wanted() {
		return there
	}
	for _, x := range n.Xattrs {
		add := Op{Kind: OpUpdate, Set: SetXattrs, New: Values{Xattrs: []Xattr{x}}, Seen: new(Seen)}
		there = t.setAttrs(there, add)
	}
	if mode := mergedMode(there.Mode, n.Mode); mode != there.Mode {
		there = t.edit(there, func(there *Node) { there.Mode = mode })
	}
	return t.amend(there, func(there *Node) {
		there.Dropped, there.Namers = slices.Concat(there.Dropped, without(n.Dropped, there.Dropped)), with(there.Namers, n.Namers...)
		there.setWriters(with(there.writers(), n.writers()...))
		// A host that deleted the file to save the same content has what it wanted.
		there.forget(deletionBy(t.op.Author()))
	})
}
