package view

import (
	"cmp"
	"math"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/mirror"
	"github.com/caravanfs/caravanfs/venus/internal/view/recentlog"
)

// Mirror gives the committed records, for reading.
func (tx *Tx) Mirror() *mirror.Mirror { return tx.mirror }

// Tail gives the log's last entries, for reading. Any past the mirror's position do not count.
func (tx *Tx) Tail() *recentlog.Tail { return tx.tail }

// Delivered gives the last operations that the home has taken from this host, for reading.
func (tx *Tx) Delivered() *recentlog.Delivered { return tx.delivered }

// Records gives the records as they are shown, for reading.
func (tx *Tx) Records() volume.Records { return tx.overlay }

// Node returns a record, also a deleted one, or nil if it is not cached.
func (tx *Tx) Node(id volume.ID) (*volume.Node, error) { return volume.Resolve(tx.overlay, id) }

// Child returns the node that holds a name, or nil if none is cached.
func (tx *Tx) Child(l volume.Link) (*volume.Node, error) {
	id, err := tx.overlay.Child(l)
	if id.IsZero() {
		return nil, err
	}
	return tx.overlay.Node(id)
}

// Listed reports whether all of a folder's names are known.
func (tx *Tx) Listed(dir volume.ID) (bool, error) {
	if tx.overlay.Has(dir) {
		if committed, err := tx.mirror.Node(dir); committed == nil {
			return true, err
		}
	}
	return tx.mirror.Listed(dir)
}

// Names returns a folder's known entries in order.
func (tx *Tx) Names(dir volume.ID) ([]mirror.Name, error) {
	names, err := tx.mirror.Names(dir, "", math.MaxInt)
	laid := tx.overlay.Names(dir)
	names = slices.DeleteFunc(names, func(n mirror.Name) bool { return tx.overlay.Has(n.ID) || !laid[n.Name].IsZero() })
	for name, id := range laid {
		names = append(names, mirror.Name{Name: name, ID: id})
	}
	if len(laid) > 0 {
		slices.SortFunc(names, func(a, b mirror.Name) int { return cmp.Compare(a.Name, b.Name) })
	}
	return names, err
}

// Path returns a node's path, and the first folder above it that is not cached, if any.
func (tx *Tx) Path(n *volume.Node) (string, volume.ID) {
	path, missing, _ := volume.Path(tx.overlay, n)
	return path, missing
}

// Ancestors returns dir and the cached folders above it, nearest first.
func (tx *Tx) Ancestors(dir volume.ID) []*volume.Node {
	var chain []*volume.Node
	for n, _ := tx.Node(dir); n != nil && len(chain) < 4096; n, _ = tx.Node(n.Parent()) {
		if chain = append(chain, n); n.ID == volume.Root {
			break
		}
	}
	return chain
}

// Conflicts returns the nodes that wait for a decision.
func (tx *Tx) Conflicts() ([]*volume.Node, error) {
	nodes, err := tx.mirror.Conflicts()
	nodes = slices.DeleteFunc(nodes, func(n *volume.Node) bool { return tx.overlay.Has(n.ID) })
	for _, id := range tx.overlay.IDs() {
		if n, _ := tx.overlay.Node(id); n.InConflict() {
			nodes = append(nodes, n)
		}
	}
	return nodes, err
}

// Disputing returns the nodes whose conflicts dispute a name, at a cost that does not grow with the other conflicts.
func (tx *Tx) Disputing(l volume.Link) (nodes []*volume.Node, err error) {
	ids, err := tx.mirror.Disputing(l)
	ids = append(slices.DeleteFunc(ids, tx.overlay.Has), tx.overlay.Disputes.Over(l)...)
	for i := 0; i < len(ids) && err == nil; i++ {
		var n *volume.Node
		if n, err = tx.overlay.Node(ids[i]); n.InConflict() {
			nodes = append(nodes, n)
		}
	}
	return nodes, err
}
