package courier

import (
	"github.com/caravanfs/caravanfs/internal/volume"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A history is what the view's tail says has happened. It needs the view's lock.
type history struct {
	// applied has the operations that the server has ordered.
	applied map[volume.ID]bool
	// changed has the last sequence number at which each node did.
	changed map[volume.ID]uint64
	// passed has the positions from which the log is known without a gap up to last.
	passed map[volume.Position]bool
	last   volume.Position
}

func (h *history) catchUp(v *view.View) {
	if h.applied == nil {
		*h = history{applied: map[volume.ID]bool{}, changed: map[volume.ID]uint64{}, passed: map[volume.Position]bool{}}
	}
	now := v.Mirror().Position()
	for h.last.Seq < now.Seq {
		step, ok := v.Tail().Next(h.last.Seq)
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

func (h *history) arrive(p volume.Position) {
	if p != h.last {
		clear(h.passed)
	}
	h.passed[p], h.last = true, p
}

func (h *history) leadsOnFrom(p volume.Position) bool { return h.passed[p] }
