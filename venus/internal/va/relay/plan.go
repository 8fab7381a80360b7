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
	const words = "the VA has little room, so cfs va disconnect records the newest version of %q"
	return dock.Stalled(fmt.Errorf(words, e.Path()))
}

// A plan is the next bundle, and the content that the one after it waits for.
type plan struct {
	bundle
	space
	entries []*outbox.Entry
	// follows says of each operation whether it goes without its content. Debts has what is owed once the bundle is sent.
	follows []bool
	debts   []debt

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

// await notes the blocks that an entry needs on the VA.
func (p *plan) await(e *outbox.Entry, l load) {
	for _, ref := range l.lacking {
		p.unplaced, p.unplacedBytes = append(p.unplaced, ref), p.unplacedBytes+ref.BlockSize()
	}
	p.first = cmp.Or(p.first, e.Op().ID)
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
		// Work that must go together, and that no one trip can take, has its names go together.
		tied, bytes := box.FirstTie()
		for _, e := range tied {
			p.passing[e] = p.passing[e] || bytes > p.capacity*3/4
		}
	}
	choose := func(e *outbox.Entry, blocks []content.Piece) outbox.Choice { return s.choose(p, e, blocks) }
	if p.entries, err = box.ForVA(bundleOps, s.Follower.Hold.Held(), choose); err != nil {
		return err
	}
	// The last that were chosen stay if they are tied to one that has to.
	p.ops, p.ties = p.ops[:len(p.entries)], box.Ties(p.entries)
	for i, e := range p.entries {
		if p.follows[i] {
			s.cargo.forgo(e)
			p.debts = append(p.debts, debt{entry: e})
		} else if _, rewritten := p.rewrites[e]; rewritten {
			// It may have had to wait before.
			delete(s.cargo.wished, e.Op().New.Content)
		}
	}
	return s.scene.describe(tx, &p.bundle)
}

func (s *sender) choose(p *plan, e *outbox.Entry, blocks []content.Piece) outbox.Choice {
	if p.unplacedBytes >= dock.Batch/2 {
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
		path := cmp.Or(e.Path(), ".")
		p.stall = dock.Stalled(fmt.Errorf("the change to %q is larger than the VA, so it waits for the server", path))
		return outbox.Stop
	case len(p.unplaced) == 0 && l.left > max(p.room, content.ChunkSize):
		// Small work may yet come after it.
		p.leave = p.capacity / 8
	}
	p.await(e, l)
	if len(p.unplaced) > 0 {
		return outbox.Start
	}
	p.ops, p.follows = append(p.ops, carried{e.Op(), e.Path(), l.there}), append(p.follows, follows)
	return outbox.Take
}
