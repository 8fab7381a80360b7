package home

import (
	"cmp"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A memo remembers the records of a state that it has read.
type memo struct {
	State
	nodes map[volume.ID]*volume.Node
	names map[volume.Link]volume.ID
}

func newMemo(s State) *memo { return &memo{State: s, nodes: map[volume.ID]*volume.Node{}} }

func (m *memo) Node(id volume.ID) (*volume.Node, error) {
	if n, ok := m.nodes[id]; ok {
		return n, nil
	}
	n, err := m.State.Node(id)
	if err == nil {
		m.nodes[id] = n
	}
	return n, err
}

func (m *memo) Child(l volume.Link) (volume.ID, error) {
	if id, ok := m.names[l]; ok {
		return id, nil
	}
	return m.State.Child(l)
}

// foresee reads at once the nodes and names that some operations mention, which is nearly all that they will ask for.
func (m *memo) foresee(ops []*volume.Op) error {
	var (
		ids           []volume.ID
		links         []volume.Link
		nodes, naming []kv.Range
		seen          = map[volume.ID]bool{{}: true}
	)
	for _, op := range ops {
		for _, step := range op.Steps() {
			for _, id := range []volume.ID{step.Node, step.Other.Node, step.From.Dir, step.To.Dir} {
				if !seen[id] && !id.ReadOnly() {
					seen[id], ids, nodes = true, append(ids, id), append(nodes, m.versions(m.nodeKey(id)))
				}
			}
			if to := step.To; !to.Dir.ReadOnly() && volume.CheckName(to.Name) == nil {
				links, naming = append(links, to), append(naming, m.versions(m.nameKey(to)))
			}
		}
	}
	rows, err := kv.Firsts(m.store, append(nodes, naming...))
	if err != nil {
		return err
	}
	for i, id := range ids {
		n, malformed := m.decode(rows[i])
		m.nodes[id], err = n, cmp.Or(err, malformed)
	}
	m.names = make(map[volume.Link]volume.ID, len(links))
	for i, l := range links {
		m.names[l] = volume.IDFromKey(rows[len(ids)+i].Value)
	}
	return err
}
