package relay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A bundle has about this many operations, or records, at most.
const (
	bundleOps     = 2000
	bundleRecords = 8000
)

// A sender records bundles and their content during one visit.
type sender struct {
	Options
	instance uint64
	scene    scene
	cargo    cargo
	// squeezed is the operation for which room was last made in vain.
	squeezed volume.ID
}

func newSender(o Options, instance uint64) *sender {
	s := &sender{Options: o, instance: instance, scene: newScene(o.View), cargo: newCargo(o)}
	o.View.Lock()
	defer o.View.Unlock()
	// The last visit may have ended before it got to these.
	for e := range o.View.Queue().All() {
		if e.Carried {
			s.cargo.wishForAll(e.Op)
		}
	}
	return s
}

// Give implements dock.Role. What the server needs comes first, and then what lets another host read it.
func (c *Courier) Give(ctx context.Context, v *dock.Visit) (bool, error) {
	if err := c.ready(v); err != nil {
		return false, err
	}
	s, root := c.sender, v.Root()
	p, err := s.plan(root.Head, v.Capacity())
	switch {
	case err != nil:
		return false, err
	case !p.empty():
		err = s.send(v, p)
	case len(p.unplaced) > 0:
		err = s.cargo.place(v, p.unplaced)
	default:
		if worked, err := s.cargo.sendWishes(ctx, v); worked || err != nil || p.tooLarge == "" {
			return worked, err
		}
		return false, dock.Stalled(fmt.Errorf("the change to %q is larger than the VA, so it and later ones wait for the server", p.tooLarge))
	}
	first := cmp.Or(p.first, volume.ID{Counter: root.Bundles + 1})
	if !errors.Is(err, va.ErrFull) {
		return true, err
	} else if s.squeezed == first {
		return false, dock.Stalled(err)
	}
	s.squeezed = first
	spare := s.delivered(root)
	if len(spare.Packs()) > 0 {
		// Without the log in the bundles, another host would miss all that the server has.
		spare = spare.Packs()
	}
	return true, s.cargo.makeRoom(ctx, v, spare)
}

// delivered returns all that is on the VA if the server has every operation there, and else nothing.
func (s *sender) delivered(root *va.Root) va.Set {
	s.View.Lock()
	defer s.View.Unlock()
	for e := range s.View.Queue().All() {
		if e.Carried {
			return nil
		}
	}
	if len(root.Here.Of(va.Log).Without(s.Dock.Ledger.Holdings().Has)) > 0 {
		return nil
	}
	return root.Here
}

func (s *sender) send(v *dock.Visit, p plan) error {
	var span va.Span
	b, outdated := &p.bundle, errors.New("the VA has started over")
	if err := v.Change(func(e *va.Edit) error {
		if e.Root.Instance != s.instance {
			return outdated
		}
		span = va.Entries(e.Root.Bundles, e.Root.Bundles+1)
		if err := e.PutEntry(span.Number, b.encode(), 0); err != nil {
			return err
		}
		if e.Root.Bundles++; len(b.steps) > 0 {
			e.Root.Head = b.steps[len(b.steps)-1].Position()
		}
		return nil
	}); errors.Is(err, outdated) {
		return nil
	} else if err != nil {
		return err
	}
	s.View.Lock()
	defer s.View.Unlock()
	s.scene.sent(b)
	s.wish(b)
	var marks kv.Batch
	mark(&marks, p.entries)
	return s.Dock.Ledger.Add(&marks, span)
}

// A plan is the next bundle, and the content that the one after it waits for.
type plan struct {
	bundle
	entries  []*outbox.Entry
	unplaced []content.Ref
	// first is the oldest operation that the VA lacks, if any.
	first volume.ID
	// tooLarge is the path of one that cannot fit, if the plan has stopped at that.
	tooLarge string
}

// plan seals the operations of the bundle that it makes.
func (s *sender) plan(head volume.Position, capacity int64) (p plan, err error) {
	s.View.Lock()
	defer s.View.Unlock()
	p.at = s.View.Mirror().Position()
	if more := addSteps(s.View, &p.bundle, head); more {
		return p, nil
	}
	bytes, behind := 0, s.Follower.Hold.Held()
	for e := range s.View.Queue().All() {
		if len(p.entries) == bundleOps || bytes >= dock.Batch/2 {
			break
		} else if e.Carried || !travels(e, behind) {
			continue
		}
		placed, lacking, size, sound := s.cargo.sort(e.Blocks)
		if !sound {
			continue
		} else if size > capacity {
			p.tooLarge = cmp.Or(e.Path, ".")
			break
		}
		for _, ref := range lacking {
			p.unplaced, bytes = append(p.unplaced, ref), bytes+ref.BlockSize()
		}
		p.first = cmp.Or(p.first, e.Op.ID)
		// A file that is rewritten faster than it is recorded would otherwise never arrive.
		if e.Started = true; len(p.unplaced) == 0 {
			p.entries, p.ops = append(p.entries, e), append(p.ops, carried{e.Op, e.Path, placed})
		}
	}
	if err = s.View.Queue().Seal(p.entries); err == nil {
		err = s.scene.describe(&p.bundle)
	}
	return p, err
}

// travels reports whether another host should get an entry. The log will carry
// what is committed, unless this host stays behind it.
func travels(e *outbox.Entry, behind bool) bool {
	return !e.Held && !e.Damaged && (e.Committed == 0 || behind)
}

// addSteps adds the log after a position, and reports whether there is more of it.
func addSteps(v *view.View, b *bundle, head volume.Position) (more bool) {
	for records := 0; records < bundleRecords; {
		step, ok := v.Tail().Next(head.Seq)
		if !ok || step.After.Seq >= b.at.Seq {
			return false
		} else if len(b.steps) > 0 && step.After != head {
			break
		}
		b.steps, head, records = append(b.steps, step), step.Position(), records+1+len(step.Nodes)
	}
	return true
}

// wish notes the content that another host needs to read what a bundle shows.
func (s *sender) wish(b *bundle) {
	// Small files beside a changed one, such as its settings, are likely to be wanted with it.
	const small = 64 << 10
	changed := map[volume.ID]bool{}
	for _, c := range b.ops {
		s.cargo.wishForAll(c.op)
		for _, op := range c.op.Steps() {
			if n, _ := s.View.Node(op.Node); n != nil {
				changed[n.Parent()] = true
				s.cargo.wishFor(n.Content)
			}
		}
	}
	for _, step := range slices.Backward(b.steps) {
		for _, n := range step.Nodes {
			if now, _ := s.View.Node(n.ID); now.Live() && now.Content == n.Content {
				s.cargo.wishFor(n.Content)
			}
		}
	}
	for dir := range changed {
		if d, _ := s.View.Node(dir); d != nil && d.Entries <= largestListed {
			names, _ := s.View.Names(dir)
			for _, name := range names {
				if n, _ := s.View.Node(name.ID); n != nil && n.Content.Size <= small {
					s.cargo.wishFor(n.Content)
				}
			}
		}
	}
}
