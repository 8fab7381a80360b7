package view

import (
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

// Member returns the set that a name is in.
func (tx *Tx) Member(l volume.Link) volume.Member {
	if tx.readSetList(); len(tx.setList.patterns) == 0 {
		return volume.MemberAt(tx.overlay, l, nil)
	}
	return volume.MemberAt(tx.overlay, l, tx.setList.names)
}

// Mark returns the mark of a change to a member that this host makes now, or nil if it is in no set.
func (tx *Tx) Mark(m volume.Member) *volume.SetMark {
	if m.Anchor == nil {
		return nil
	}
	return m.Mark(tx.author.Cache())
}

// Fits reports whether a mark, which may be nil, has missed no turn in its set.
func (tx *Tx) Fits(m *volume.SetMark) bool {
	late, _ := volume.Late(tx.overlay, &volume.Op{In: m})
	return !late
}

// enrol marks an operation as part of its set, unless its maker has, and says whether it stays on this host.
func (tx *Tx) enrol(a *outbox.Addition) {
	op := a.Op
	if op.Kind == volume.OpGroup {
		return
	}
	m := tx.memberFor(op)
	if op.In == nil {
		op.In = tx.Mark(m)
	}
	if op.In == nil {
		a.Stay = outbox.Goes
		return
	}
	op.In = new(*op.In)
	op.In.Shown = tx.outbox.Shown(op.In.Anchor)
	describesProcess := tx.outbox.StayOf(op.Node) == outbox.Process
	switch {
	case op.Kind == volume.OpUpdate && describesProcess:
		a.Stay = outbox.Process
	case m.Role != volume.Process || a.Stay != outbox.Goes:
	case op.Kind == volume.OpCreate && op.New.Kind != volume.Dir && m.Database == nil:
		// Only the tree can tell whether a database is open, and so whether a name beside it is what it seems.
		a.Stay = outbox.Process
	case op.Kind == volume.OpRename && describesProcess && op.Other.Node.IsZero():
		a.Stay = outbox.Process
	}
}

// memberFor returns the set that an operation changes. What leaves a set, or replaces it whole, falls to the rules for single files.
func (tx *Tx) memberFor(op *volume.Op) volume.Member {
	name := op.To
	if op.Kind == volume.OpRemove {
		name = op.From
	}
	m := tx.Member(name)
	n, _ := tx.Node(op.Node)
	// A folder goes with what is in it. If its creation went to a side, that would have no place.
	isFolder := op.New.Kind == volume.Dir || n != nil && n.Kind == volume.Dir
	if m.Anchor != nil && (m.Anchor.ID == op.Other.Node || isFolder && m.Anchor.ID == name.Dir && !m.Kind.Has(name.Name+"/")) {
		return volume.Member{}
	} else if m.Anchor != nil || op.Kind != volume.OpRemove && op.Kind != volume.OpRename {
		return m
	}
	// Deleting a set changes it, and so does moving a database, whose companions are found by its name.
	if n != nil && n.Turn.Kind != 0 && (op.Kind == volume.OpRemove || n.Kind == volume.File) {
		return volume.Member{Anchor: n, Kind: n.Turn.Kind}
	}
	return m
}
