package relay

import (
	"cmp"
	"fmt"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A space is the VA's room and capacity at one moment.
type space struct {
	room, capacity int64
	// leaving says that the VA is being disconnected.
	leaving bool
}

// sparesRoom reports whether a version of a file that is saved again and again should wait until the VA leaves.
// Recorded work cannot be cancelled, so each such version would take room that the newest one needs.
func (s space) sparesRoom(bytes int64) bool {
	return !s.leaving && s.room-bytes < max(2*bytes, s.capacity/4)
}

func errSpared(e *outbox.Entry) error {
	return dock.Stalled(fmt.Errorf("the VA has little room, so cfs va disconnect records the newest version of %q", e.Path()))
}

// A plan is the next bundle, and the content that the one after it waits for.
type plan struct {
	bundle
	space
	entries []*outbox.Entry
	// debts has the operations of the bundle whose content follows, or has now followed.
	debts []debt

	// unplaced is that content, and leave the room that it must leave.
	unplaced      []content.Ref
	unplacedBytes int
	leave         int64
	// first is the oldest operation that the VA lacks, if any.
	first volume.ID
	// stall says why the plan has stopped at an operation, if more content would not help.
	stall error

	// passing has the entries whose content is to follow, so that small work can go.
	passing  map[*outbox.Entry]bool
	rewrites map[*outbox.Entry]outbox.Rewrite
}

// plan fills p, and seals the operations of its bundle.
func (s *sender) plan(tx *view.Tx, p *plan, head volume.Position) (err error) {
	p.at = tx.Mirror().Position()
	if more := addSteps(tx, &p.bundle, head); more {
		return nil
	}
	box := s.View.Outbox
	if box.Summary().UnrecordedBytes > content.ChunkSize {
		p.passing, p.rewrites = map[*outbox.Entry]bool{}, box.Rewrites()
		bulk, bytes := box.Passable()
		for _, e := range bulk {
			p.passing[e] = bytes > min(p.room, dock.Batch)
		}
	}
	p.entries, err = box.ForVA(s.Follower.Hold.Held(), func(e *outbox.Entry, blocks []content.Piece) outbox.Choice {
		return s.choose(p, e, blocks)
	})
	if err != nil {
		return err
	}
	return s.scene.describe(tx, &p.bundle)
}

func (s *sender) choose(p *plan, e *outbox.Entry, blocks []content.Piece) outbox.Choice {
	if len(p.ops) == bundleOps || p.unplacedBytes >= dock.Batch/2 {
		return outbox.Stop
	}
	l, sound := s.cargo.sort(blocks)
	rewrite, rewritten := p.rewrites[e]
	spared := rewritten && l.left > 0 && p.sparesRoom(l.left)
	// A version that has been replaced takes no room that the newer one may need.
	follows := l.left > 0 && (p.passing[e] || spared || rewrite.Replaced && p.room < 3*l.left)
	switch {
	case !sound:
		return outbox.Skip
	case spared && rewrite.Last:
		// While it is not sealed, the next version takes its place.
		s.cargo.forgo(e)
		p.stall = errSpared(e)
		return outbox.Stop
	case follows:
		l = load{}
	case l.size > p.capacity:
		p.stall = dock.Stalled(fmt.Errorf("the change to %q is larger than the VA, so it waits for the server", cmp.Or(e.Path(), ".")))
		return outbox.Stop
	case len(p.unplaced) == 0 && l.left > max(p.room, content.ChunkSize):
		// Small work may yet come after it.
		p.leave = p.capacity / 8
	}
	for _, ref := range l.lacking {
		p.unplaced, p.unplacedBytes = append(p.unplaced, ref), p.unplacedBytes+ref.BlockSize()
	}
	p.first = cmp.Or(p.first, e.Op().ID)
	if len(p.unplaced) > 0 {
		return outbox.Start
	}
	if follows {
		s.cargo.forgo(e)
		p.debts = append(p.debts, debt{entry: e})
	}
	p.ops = append(p.ops, carried{e.Op(), e.Path(), l.there})
	return outbox.Take
}
