package relay

import (
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// largestListed is the most entries of a folder that travel because one of them changed.
const largestListed = 2000

// A scene adds to bundles the committed records around their changes, since the
// host that takes them may never have looked there.
type scene struct {
	// listed has the folders that this visit has recorded, and owed those that it should.
	listed, owed map[volume.ID]bool
}

func newScene() scene { return scene{map[volume.ID]bool{}, map[volume.ID]bool{}} }

func (s *scene) owe(tx *view.Tx, dir volume.ID) {
	if s.owed[dir] || s.listed[dir] {
		return
	}
	for _, d := range tx.Ancestors(dir) {
		if !s.listed[d.ID] {
			s.owed[d.ID] = true
		}
	}
}

func (s *scene) describe(tx *view.Tx, b *bundle) (err error) {
	mirror, added := tx.Mirror(), map[volume.ID]bool{}
	add := func(id volume.ID) {
		for !id.IsZero() && !added[id] && err == nil {
			var n *volume.Node
			if n, err = mirror.Node(id); n == nil {
				return
			}
			added[id], b.nodes, id = true, append(b.nodes, n), n.Parent()
		}
	}
	for _, c := range b.ops {
		for _, op := range c.op.Steps() {
			for _, id := range []volume.ID{op.Node, op.Other.Node, op.From.Dir, op.To.Dir} {
				add(id)
			}
			if n, _ := tx.Node(op.Node); n != nil {
				s.owe(tx, n.Parent())
			}
			s.owe(tx, op.From.Dir)
		}
	}
	for dir := range s.owed {
		if len(b.nodes) > bundleRecords {
			break
		}
		d, _ := mirror.Node(dir)
		if listed, _ := mirror.Listed(dir); !listed || !d.Live() || d.Entries > largestListed {
			delete(s.owed, dir)
			continue
		}
		names, namesErr := mirror.Names(dir, "", largestListed+1)
		if namesErr != nil {
			return namesErr
		}
		add(dir)
		for _, name := range names {
			add(name.ID)
		}
		b.listed = append(b.listed, dir)
	}
	return err
}

// sent notes a bundle that the VA has. The folders around its entries follow in a later one.
func (s *scene) sent(tx *view.Tx, b *bundle) {
	for _, dir := range b.listed {
		s.listed[dir] = true
		delete(s.owed, dir)
	}
	for _, step := range b.steps {
		for _, n := range step.Nodes {
			s.owe(tx, n.Parent())
		}
	}
}
