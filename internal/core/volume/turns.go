package volume

import "slices"

// Some files mean something only together, as those of a git folder or a database do. Hosts take
// turns with such a set. An operation that has missed another host's turn does not mix with it:
// the home applies it to a copy of the set as its host knew it, which is called a side.

// A SetKind says which program's files a set has.
type SetKind uint8

// The kinds of set. The anchor of a database is its main file, and that of any other set its folder.
const (
	Git SetKind = iota + 1
	Mercurial
	SQLite
	NamedFolder
)

// A SetMark says to which state of which set an operation belongs.
type SetMark struct {
	Anchor ID
	Kind   SetKind
	// Cache tells the operation's host from others, which may have the same label.
	Cache uint64
	// Seen is the last operation of another host's in the set that this host knew of.
	Seen ID
	// Shown, unless zero, is an earlier pending operation in the set that had left the host. Another may have gone on from there.
	Shown ID
	// diverted says that the home has sent a late operation on to its side. Such a mark is never stored.
	diverted bool
}

// A Turn says, on a set's anchor, who has changed the set last.
type Turn struct {
	Kind  SetKind
	Cache uint64
	// Last is that host's last operation, and Before the last of any other's.
	Last, Before ID
	By           Author
}

func (t Turn) side() Side { return Side{t.Last, t.By} }

// SeenBy returns the last operation in the set that did not come from a cache.
func (t Turn) SeenBy(cache uint64) ID {
	if t.Cache == cache {
		return t.Before
	}
	return t.Last
}

// Fits reports whether the mark's host had seen all that others did to the set of an anchor, which may be nil.
func (m *SetMark) Fits(anchor *Node) bool {
	return anchor.Live() && anchor.Turn.SeenBy(m.Cache) == m.Seen
}

// Late reports whether op has missed a turn, and so belongs on a side. A set
// that the records do not know has nothing to copy, and falls to the rules for single files.
func Late(r Records, op *Op) (bool, error) {
	if op.In == nil || op.In.Cache == sweeper {
		return false, nil
	}
	anchor, err := Resolve(r, op.In.Anchor)
	return anchor != nil && !op.In.Fits(anchor), err
}

// takeTurn notes an operation on its set's anchor. The id is the one by which the log knows it, which for a part is its group's.
func (t *txn) takeTurn(id ID, op *Op) {
	anchor, err := Resolve(t.records, op.In.Anchor)
	t.fail(err)
	if anchor != nil {
		t.amend(anchor, func(n *Node) {
			n.Turn = Turn{op.In.Kind, op.In.Cache, id, op.In.Seen, op.Author()}
			n.keepSideCurrent(op)
		})
	}
}

// makesRival reports whether the operation makes the database n where another host has made one.
// Their main files may be the same while all their rows are in their logs.
func (t *txn) makesRival(n, there *Node) bool {
	return t.op.In != nil && t.op.In.Anchor == n.ID && n.Kind == File && there.Turn.Kind != 0
}

// removeCopiedCompanions is for a late removal of a database. Its host takes
// the companions for plain files from then on, so its removals of those never reach the side.
func (t *txn) removeCopiedCompanions() {
	if m := t.op.In; m == nil || !m.diverted || m.Kind != SQLite || m.Anchor != t.op.Node {
		return
	}
	for _, l := range Companions(t.op.From) {
		if companion := t.child(l); companion != nil {
			t.remove(companion.Sighting(), l)
		}
	}
}

// besideDatabase returns an operation on a companion as it is for the name that the database has now.
func (t *txn) besideDatabase(op *Op) *Op {
	suffix, _ := CompanionSuffix(op.To.Name)
	if op.In == nil || op.In.Kind != SQLite || suffix == "" || op.Kind == OpRemove {
		return op
	}
	database, subject := t.node(op.In.Anchor), t.node(op.Node)
	if !database.Live() || subject != nil && subject.ID == database.ID {
		return op
	}
	named := func(l Link) bool { return t.resolved(op.To) == Link{l.Dir, l.Name + suffix} }
	to := Link{database.Parent(), database.Links[0].Name + suffix}
	if slices.ContainsFunc(database.Links, named) || CheckName(to.Name) != nil {
		return op
	}
	t.note(Adjusted)
	op = new(*op)
	op.To = to
	return op
}
