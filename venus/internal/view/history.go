package view

import (
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

// A History is what a view's tail says has happened. Its zero value is ready.
type History struct {
	// applied has the operations that the home has ordered.
	applied map[volume.ID]bool
	// changed has the last sequence number at which each node did.
	changed map[volume.ID]uint64
	// passed has the positions from which the log is known without a gap up to last. The earliest is first.
	passed      map[volume.Position]bool
	first, last volume.Position
}

// CatchUp reads the entries that the view has applied since the last call.
func (h *History) CatchUp(tx *Tx) {
	if h.applied == nil {
		*h = History{applied: map[volume.ID]bool{}, changed: map[volume.ID]uint64{}, passed: map[volume.Position]bool{}}
	}
	now := tx.mirror.Position()
	for h.last.Seq < now.Seq {
		step, ok := tx.tail.Next(h.last.Seq)
		if !ok || step.After.Seq >= now.Seq {
			break
		}
		h.arrive(step.After)
		for _, r := range step.Results {
			h.applied[r.Op] = true
		}
		h.last = step.Position()
		for _, n := range step.Nodes {
			h.changed[n.ID] = h.last.Seq
		}
	}
	h.arrive(now)
}

func (h *History) arrive(p volume.Position) {
	if p != h.last {
		clear(h.passed)
		h.first = p
	}
	h.passed[p], h.last = true, p
}

// LeadsOnFrom reports whether the log is known without a gap from a position on.
func (h *History) LeadsOnFrom(p volume.Position) bool { return h.passed[p] }

// Applied reports whether the known part of the log has an operation.
func (h *History) Applied(op volume.ID) bool { return h.applied[op] }

// LastChange returns the last sequence number at which a node is known to have changed, or zero.
func (h *History) LastChange(node volume.ID) uint64 { return h.changed[node] }

// Admit returns another host's operation as work, unless the home is known to have ordered it.
func (h *History) Admit(tx *Tx, op *volume.Op) (w outbox.Work, pending bool) {
	step := op.Steps()[0]
	n, _ := tx.mirror.Node(step.Node)
	if h.applied[op.ID] || n != nil && step.WritesContent() && n.WrittenBy(step.Mark()) {
		return w, false
	}
	certain := op.After >= h.first.Seq || tx.recent.excludes(op)
	return outbox.Work{Op: op, Unsure: !certain}, true
}
