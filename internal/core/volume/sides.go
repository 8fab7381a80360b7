package volume

import (
	"encoding/binary"
	"slices"

	"github.com/zeebo/blake3"
)

// A Twinning names the nodes of a side after those that they are copies of. It follows from
// a late operation alone, so all that a host has done to one state of a set finds the same side.
type Twinning struct {
	// Anchor is that of the set which was copied.
	Anchor *Node
	key    uint64
}

// TwinningFor returns the twinning for a mark that does not fit an anchor.
func TwinningFor(anchor *Node, m *SetMark) Twinning {
	sum := blake3.Sum256(m.Seen.AppendKey(binary.BigEndian.AppendUint64(anchor.ID.AppendKey(nil), m.Cache)))
	return Twinning{anchor, binary.BigEndian.Uint64(sum[:])}
}

// Of returns the id that a node has on the side.
func (w Twinning) Of(id ID) ID { return ID{id.Origin ^ w.key, id.Counter} }

// Side returns the anchor of the side.
func (w Twinning) Side() ID { return w.Of(w.Anchor.ID) }

// From returns the twinning for nodes that are copied from another side of the set, and not from the set itself.
func (w Twinning) From(side ID) Twinning {
	return Twinning{w.Anchor, w.key ^ side.Origin ^ w.Anchor.ID.Origin}
}

// Mark returns a late operation's mark as it is on the side. It counts as another cache's there,
// since its host may already be working in a side that the rest of its late work is yet to reach.
func (w Twinning) Mark(late *SetMark) *SetMark {
	return &SetMark{Anchor: w.Side(), Kind: late.Kind, Cache: late.Cache + 1, Seen: late.Seen}
}

// Divert returns a late operation as it applies to its side, which the records must have.
func (w Twinning) Divert(r Records, late *Op) (*Op, error) {
	t := &txn{records: NewOverlay(r), op: late}
	op, side := *late, t.node(w.Side())
	op.In = w.Mark(late.In)
	op.SetSubject(w.sighting(t, late.Subject()))
	op.In.diverted = true
	op.Other = w.sighting(t, late.Other)
	if late.Follows != nil {
		op.Follows = new(w.sighting(t, *late.Follows))
	}
	if op.Kind == OpCreate {
		op.Node = w.Of(late.Node)
	}
	op.From.Dir, op.To.Dir = w.folder(t, op.From.Dir), w.folder(t, op.To.Dir)
	if op.Node == w.Side() && side != nil {
		op.From, op.To = side.Links[0], side.Links[0]
		if op.Kind == OpRename {
			op.To = late.To
		}
	}
	return &op, t.err
}

// find returns the id on the side of a node that a late operation names. One from outside the set keeps its own.
func (w Twinning) find(t *txn, id ID) ID {
	switch {
	case id.IsZero():
		return id
	case id == t.op.In.Anchor:
		return w.Side()
	case t.node(w.Of(id)) != nil:
		return w.Of(id)
	}
	n := t.node(id)
	if n == nil || t.within(n.ID, w.Anchor.ID) {
		return w.Of(id)
	} else if n.Kind != Dir && w.Anchor.Kind != Dir && t.op.Kind != OpRename && t.op.Kind != OpLink {
		// A database's companions lie beside it, not within it.
		return w.Of(id)
	}
	return id
}

// folder is find for where a name is. What has no folder on the side goes to its top.
func (w Twinning) folder(t *txn, dir ID) ID {
	if w.Anchor.Kind != Dir || dir.IsZero() {
		return dir
	} else if found := w.find(t, dir); t.node(found) != nil {
		return found
	}
	return w.Side()
}

// sighting makes the host know a copy as well as it knew the original.
func (w Twinning) sighting(t *txn, s Sighting) Sighting {
	original := s.Node
	if s.Node = w.find(t, s.Node); s.Node == original {
		return s
	}
	n := t.node(s.Node)
	if n == nil || n.Content != s.Base.Content {
		// The writer would lead back to the original.
		s.Base.Writer = ID{}
		return s
	}
	s.Base = n.Version
	if s.Seen != nil {
		s.Seen = new(*s.Seen)
		s.Seen.Cowriters, s.Seen.Namers, s.Seen.Original, s.Seen.Names = n.Cowriters, n.Namers, ID{}, nil
	}
	return s
}

// Note returns the record of the set's anchor once a late operation has been applied to its side, or nil
// if that has not changed. If the host has deleted its side, the set has outlasted a deletion.
func (w Twinning) Note(r Records, late *Op) (*Node, error) {
	t := &txn{records: NewOverlay(r), op: late}
	anchor := t.node(w.Anchor.ID)
	if !slices.Contains(anchor.Sides, w.Side()) {
		anchor = t.amend(anchor, func(n *Node) { n.Sides = with(n.Sides, w.Side()) })
	}
	if anchor.Live() && late.Kind == OpRemove && !t.node(w.Side()).Live() {
		t.mark(anchor, Conflict{Kind: Undeleted, Loser: t.side(), Winner: anchor.Turn.side()})
	}
	return t.records.nodes[anchor.ID], t.err
}
