package volume

import (
	"maps"
	"slices"
	"strings"
)

// Records is the state that the rules read.
type Records interface {
	// Node returns a record, also a deleted one, or nil if there is none.
	Node(ID) (*Node, error)
	// Child returns the node that holds a name, or zero.
	Child(Link) (ID, error)
}

// An Overlay lays changed records over others.
type Overlay struct {
	under Records
	nodes map[ID]*Node
	names map[ID]map[string]ID
}

// NewOverlay returns an overlay with no changes.
func NewOverlay(under Records) *Overlay {
	return &Overlay{under: under, nodes: map[ID]*Node{}, names: map[ID]map[string]ID{}}
}

// Node implements Records.
func (o *Overlay) Node(id ID) (*Node, error) {
	if n, ok := o.nodes[id]; ok {
		return n, nil
	}
	return o.under.Node(id)
}

// Child implements Records.
func (o *Overlay) Child(l Link) (ID, error) {
	if id, ok := o.names[l.Dir][l.Name]; ok {
		return id, nil
	}
	id, err := o.under.Child(l)
	if o.Has(id) {
		return ID{}, err
	}
	return id, err
}

// Has reports whether the overlay has its own record of id.
func (o *Overlay) Has(id ID) bool { return o.nodes[id] != nil }

// IDs lists the overlay's own records.
func (o *Overlay) IDs() []ID { return slices.Collect(maps.Keys(o.nodes)) }

// Names returns the names that the overlay's own records hold in dir. The
// caller does not change the map.
func (o *Overlay) Names(dir ID) map[string]ID { return o.names[dir] }

// Set lays n over any earlier record of it.
func (o *Overlay) Set(n *Node) {
	o.Drop(n.ID)
	o.nodes[n.ID] = n
	for _, l := range n.Names() {
		if o.names[l.Dir] == nil {
			o.names[l.Dir] = map[string]ID{}
		}
		o.names[l.Dir][l.Name] = n.ID
	}
}

// Drop uncovers the record underneath.
func (o *Overlay) Drop(id ID) {
	for _, l := range o.nodes[id].Names() {
		if o.names[l.Dir][l.Name] == id {
			if delete(o.names[l.Dir], l.Name); len(o.names[l.Dir]) == 0 {
				delete(o.names, l.Dir)
			}
		}
	}
	delete(o.nodes, id)
}

// maxDepth bounds walks towards the root, which a partial view could make endless.
const maxDepth = 1 << 16

// Resolve returns the record of id, or of the node that it was merged into.
func Resolve(r Records, id ID) (*Node, error) {
	n, err := r.Node(id)
	if n != nil && !n.MergedInto.IsZero() {
		if n, err = r.Node(n.MergedInto); n != nil && !n.MergedInto.IsZero() {
			// No home makes an alias of an alias.
			n = nil
		}
	}
	return n, err
}

// Path returns the path of n's first name, without a leading slash. If the
// records end before the root, it also returns the folder that they lack.
func Path(r Records, n *Node) (path string, missing ID, err error) {
	var names []string
	for len(n.Links) > 0 && len(names) < maxDepth {
		names = append(names, n.Links[0].Name)
		parent := n.Parent()
		if n, err = r.Node(parent); n == nil {
			missing = parent
			break
		}
	}
	if n != nil && n.ID == Snapshots {
		names = append(names, SnapshotsName)
	}
	slices.Reverse(names)
	return strings.Join(names, "/"), missing, err
}

// A txn collects one operation's changes. Its first read error sticks, so that
// the rules read as rules.
type txn struct {
	records *Overlay
	order   []ID
	op      *Op
	outcome Outcome
	// forking sends all content to conflict copies, for a group that conflicts.
	forking bool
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
	if t.fail(err); id.IsZero() {
		return nil
	}
	return t.node(id)
}

// edit stores a copy of n that change has changed, and returns it.
func (t *txn) edit(n *Node, change func(*Node)) *Node {
	if t.records.Has(n.ID) {
		n = t.records.nodes[n.ID]
	} else {
		t.order = append(t.order, n.ID)
	}
	n = n.Clone()
	if n.Ctime = t.op.Time; n.ID == t.op.Node && t.op.Changed != (Time{}) {
		n.Ctime = t.op.Changed
	}
	change(n)
	t.records.Set(n)
	return n
}

// within reports whether dir is ancestor or lies below it.
func (t *txn) within(dir, ancestor ID) bool {
	for range maxDepth {
		if dir == ancestor {
			return true
		}
		n := t.node(dir)
		if n == nil || len(n.Links) == 0 {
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
		n.Conflict = nil
		if n.Deleted = len(n.Links) == 1; !n.Deleted {
			n.Links = slices.DeleteFunc(n.Links, func(held Link) bool { return held == l })
		}
	})
}
