package volume

import (
	"math"
	"slices"
	"strings"
)

// A repair drops one side of a set whole or not at all. One group settles the names, and lapses if another host has
// got to that side first. A folder is too large for a group, so the group only moves it out of the way and gives the
// turn to the sweeper. The removals that follow are the sweeper's, and lapse unless it still has the turn.

// sweeper stands in marks for a cache.
const sweeper = math.MaxUint64

// Sweeping returns the mark for clearing away a set. It fits only after the step that has taken the last turn there.
func Sweeping(anchor *Node) *SetMark {
	return &SetMark{Anchor: anchor.ID, Kind: anchor.Turn.Kind, Cache: sweeper, Seen: anchor.Turn.Last}
}

// Swept reports whether a repair has dropped the set, whatever is still left of it.
func (t Turn) Swept() bool { return t.Cache == sweeper }

// lapses reports whether a step of op is part of a repair that another host's work has overtaken.
func (t *txn) lapses(op, step *Op) bool {
	if step.In == nil {
		// Keeping a file brings it back, but that would be only a piece of a set.
		if step.Set&Settle == 0 {
			return false
		}
		n, err := Resolve(t.records, step.Node)
		t.fail(err)
		return n != nil && n.Turn.Kind != 0 && (n.Deleted || n.Turn.Swept() && len(n.Conflicts) == 0)
	}
	if op.Kind != OpGroup && step.In.Cache != sweeper {
		return false
	}
	anchor, err := Resolve(t.records, step.In.Anchor)
	t.fail(err)
	if !step.In.Fits(anchor) {
		return true
	}
	// Another host has moved the side, or chosen to keep it.
	return op.Kind == OpGroup && step.Node == anchor.ID && len(step.Subject().namersUnseen(anchor)) > 0
}

// settlesSet reports whether op is a group that must apply without any conflict.
func (op *Op) settlesSet() bool {
	return slices.ContainsFunc(op.Parts, func(part *Op) bool { return part.In != nil })
}

// keepSideCurrent counts a turn as part of its side of a conflict, if the host did not know of that yet.
func (n *Node) keepSideCurrent(op *Op) {
	name := op.To
	if op.Kind == OpRemove {
		name = op.From
	}
	suffix, _ := CompanionSuffix(name.Name)
	name.Name = strings.TrimSuffix(name.Name, suffix)
	for i, c := range n.Conflicts {
		if c.Beside() && (op.In.diverted || c.ID == op.Mark() || n.Kind == File && name == c.Known) {
			n.Conflicts[i].Loser = n.Turn.side()
		}
	}
}
