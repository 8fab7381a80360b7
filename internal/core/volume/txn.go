package volume

import "slices"

// A txn collects one operation's changes. Its first read error sticks, so that
// the rules read as rules.
type txn struct {
	records *Overlay
	order   []ID
	op      *Op
	outcome Outcome
	err     error
}

func (t *txn) note(o Outcome) { t.outcome = max(t.outcome, o) }

func (t *txn) fail(err error) {
	if t.err == nil {
		t.err = err
	}
}

func (t *txn) node(id ID) *Node {
	n, err := Resolve(t.records, id)
	t.fail(err)
	if n != nil && n.ID != id {
		t.note(Adjusted)
	}
	return n
}

func (t *txn) child(l Link) *Node {
	id, err := t.records.Child(l)
	t.fail(err)
	if id.IsZero() {
		return nil
	}
	return t.node(id)
}

// amend stores a copy of n's latest record that change has changed, and returns it.
// It is for what programs cannot see, and so leaves the change time alone.
func (t *txn) amend(n *Node, change func(*Node)) *Node {
	if t.records.Has(n.ID) {
		n = t.records.nodes[n.ID]
	} else {
		t.order = append(t.order, n.ID)
	}
	n = n.Clone()
	change(n)
	t.records.Set(n)
	return n
}

// edit is amend for a change that programs can see.
func (t *txn) edit(n *Node, change func(*Node)) *Node {
	return t.amend(n, func(n *Node) {
		change(n)
		n.Ctime = t.op.Time
		if n.ID == t.op.Node && t.op.Changed != (Time{}) {
			n.Ctime = t.op.Changed
		}
	})
}

// within reports whether dir is ancestor or lies below it. A deleted folder counts as where it last was.
func (t *txn) within(dir, ancestor ID) bool {
	for range maxDepth {
		n := t.node(dir)
		switch {
		case dir == ancestor || n != nil && n.ID == ancestor:
			return true
		case n == nil || len(n.Links) == 0:
			return false
		}
		dir = n.Parent()
	}
	return true
}

// count records in a folder that it gained or lost a name of n.
func (t *txn) count(dir ID, n *Node, by int64) {
	if d := t.node(dir); d != nil {
		t.edit(d, func(d *Node) {
			d.Mtime = t.op.Time
			d.Entries += by
			if by > 0 {
				d.Editor = t.op.Author()
			}
			if n.Kind == Dir {
				d.Subdirs += by
			}
		})
	}
}

// link gives n the free name l, and so brings it back if it was deleted.
func (t *txn) link(n *Node, l Link) *Node {
	t.count(l.Dir, n, +1)
	return t.edit(n, func(n *Node) { n.Links, n.Deleted = append(n.Names(), l), false })
}

// unlink takes the name l from n, and deletes n if that was its last.
func (t *txn) unlink(n *Node, l Link) *Node {
	t.count(l.Dir, n, -1)
	return t.edit(n, func(n *Node) {
		n.Deleted = len(n.Links) == 1
		if !n.Deleted {
			n.Links = slices.DeleteFunc(n.Links, func(held Link) bool { return held == l })
		}
	})
}

func (t *txn) newNode(id ID, v Values) *Node {
	author := t.op.Author()
	n := &Node{
		ID: id, Kind: v.Kind, Attrs: v.Attrs, Deleted: true,
		Maker: author, Editor: author, Namer: author, Born: v.Born,
		Version: Version{t.op.Mark(), v.Content}, Target: v.Target, Rdev: v.Rdev,
	}
	if n.Born == (Time{}) {
		n.Born = t.op.Time
	}
	if add := (&Op{New: v}); xattrsFit(nil, add) {
		n.Xattrs = withXattrs(nil, add)
	}
	return n
}
