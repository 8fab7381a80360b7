package mirror

import (
	"encoding/binary"
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// An Update is one atomic change to a mirror.
type Update struct {
	// Nodes replace whatever records there are. No id appears twice.
	Nodes []*volume.Node
	// Forget names nodes to remove without trace.
	Forget []volume.ID
	Listed []volume.ID
	// Position is where the mirror then stands, unless it is zero.
	Position volume.Position
	// Revalidated says that every record has been checked against the home.
	Revalidated bool
	// Doubtful says that some of the records may not be those of the mirror's position.
	Doubtful bool
	// Arrived has the time at which other hosts' changes to some nodes have come here.
	Arrived map[volume.ID]volume.Time
	// Cached reports whether content is at hand to serve as a delta's base. It may be nil.
	Cached func(content.Ref) bool
}

// Write adds u to b and writes them together.
func (m *Mirror) Write(u Update, b *kv.Batch) error {
	after := append([]*volume.Node(nil), u.Nodes...)
	for _, id := range u.Forget {
		after = append(after, &volume.Node{ID: id, Deleted: true})
	}
	before := make([]*volume.Node, len(after))
	for i, n := range after {
		var err error
		if before[i], err = m.Node(n.ID); err != nil {
			return err
		}
		if i < len(u.Nodes) {
			putNode(b, before[i], n)
			continue
		}
		for _, t := range []byte{table.Nodes, table.Listed, table.Conflicts, table.Tombstones, table.Older, table.Arrived} {
			b.Delete(idKey(t, n.ID))
		}
	}
	if err := m.relink(b, before, after, u.Cached); err != nil {
		return err
	}
	for id, at := range u.Arrived {
		b.Put(idKey(table.Arrived, id), binary.AppendVarint(nil, at.Time().UnixNano()))
	}
	for _, dir := range u.Listed {
		b.Put(idKey(table.Listed, dir), nil)
	}
	if u.Doubtful {
		b.Put(table.Key(table.Suspect), nil)
	}
	if u.Position != (volume.Position{}) {
		b.Put(table.Key(table.Position), u.Position.Encode())
	}
	if err := m.store.Write(b); err != nil {
		return err
	}
	for _, n := range u.Nodes {
		m.nodes.Add(n.ID, n)
	}
	for _, id := range u.Forget {
		m.nodes.Remove(id)
		m.arrived.Remove(id)
	}
	for id, at := range u.Arrived {
		m.arrived.Add(id, at)
	}
	for i := 0; i < len(after) && m.disputes != nil; i++ {
		m.disputes.Remove(before[i])
		m.disputes.Add(after[i])
	}
	m.names.Purge()
	m.listed.Purge()
	if u.Position != (volume.Position{}) {
		m.position = u.Position
	}
	if u.Revalidated && m.Suspect() {
		return m.trust()
	}
	return nil
}

func putNode(b *kv.Batch, old, n *volume.Node) {
	b.Put(idKey(table.Nodes, n.ID), volume.EncodeNodes(n))
	mark := func(t byte, was, is bool) {
		if is && !was {
			b.Put(idKey(t, n.ID), nil)
		} else if was && !is {
			b.Delete(idKey(t, n.ID))
		}
	}
	mark(table.Conflicts, old.InConflict(), n.InConflict())
	mark(table.Tombstones, old != nil && old.Deleted, n.Deleted)
	// An empty folder is listed, and the log keeps it so.
	mark(table.Listed, false, n.Kind == volume.Dir && n.Entries == 0)
}

// relink updates the names, and notes which content each name held before.
func (m *Mirror) relink(b *kv.Batch, before, after []*volume.Node, cached func(content.Ref) bool) (err error) {
	noteOlder := func(id volume.ID, old *volume.Node, n *volume.Node) {
		if old != nil && cached != nil && n.Kind == volume.File && old.Content != n.Content && !old.Content.IsHole() && cached(old.Content) {
			b.Put(idKey(table.Older, id), old.Content.AppendKey(nil))
		}
	}
	for i, n := range after {
		noteOlder(n.ID, before[i], n)
	}
	vacated := map[volume.Link]*volume.Node{}
	volume.Relink(before, after,
		func(l volume.Link, old *volume.Node) {
			holder, childErr := m.Child(l)
			if err = errors.Join(err, childErr); holder == old.ID {
				b.Delete(nameKey(l))
				vacated[l] = old
			}
		},
		func(l volume.Link, n *volume.Node) {
			b.Put(nameKey(l), n.ID.AppendKey(nil))
			noteOlder(n.ID, vacated[l], n)
		})
	return err
}
