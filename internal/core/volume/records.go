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
	// Disputes has the conflicts of the overlay's own records.
	Disputes Disputes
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
	o.Disputes.Add(n)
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
	o.Disputes.Remove(o.nodes[id])
	delete(o.nodes, id)
}

// maxDepth bounds walks towards the root, which a partial view could make endless.
const maxDepth = 1 << 16

// maxAliases bounds a chain of them. One grows only when a node that others were merged into is merged itself.
const maxAliases = 64

// Resolve returns the record of id, or of the node that it was merged into.
func Resolve(r Records, id ID) (*Node, error) {
	for range maxAliases {
		n, err := r.Node(id)
		if n == nil || n.MergedInto.IsZero() {
			return n, err
		}
		id = n.MergedInto
	}
	return nil, nil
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
