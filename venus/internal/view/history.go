package view

import (
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

// A History is what a view's tail says has happened. It needs the view's lock, and its zero value is ready.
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
func (h *History) CatchUp(v *View) {
	if h.applied == nil {
		*h = History{applied: map[volume.ID]bool{}, changed: map[volume.ID]uint64{}, passed: map[volume.Position]bool{}}
	}
	now := v.mirror.Position()
	for h.last.Seq < now.Seq {
		step, ok := v.tail.Next(h.last.Seq)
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

// Admit returns an entry for another host's operation, or nil if the home is known to have ordered it.
func (h *History) Admit(v *View, op *volume.Op) *outbox.Entry {
	step := op.Steps()[0]
	if n, _ := v.mirror.Node(step.Node); h.applied[op.ID] || n != nil && step.WritesContent() && n.WrittenBy(step.Mark()) {
		return nil
	}
	certain := op.After >= h.first.Seq || v.recent.excludes(op)
	return &outbox.Entry{Op: op, Unsure: !certain}
}
