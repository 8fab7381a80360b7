package relay

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A bundle has about this many operations, or records, at most. It has more operations if they must go together.
const (
	bundleOps     = 2000
	bundleRecords = 8000
)

// A sender records bundles and their content during one visit.
type sender struct {
	Options
	instance  uint64
	following *following
	scene     scene
	cargo     cargo
	// squeezed has the operations for which room has been made in vain.
	squeezed map[volume.ID]bool
}

func newSender(o Options, instance uint64, f *following) *sender {
	s := &sender{Options: o, instance: instance, following: f, scene: newScene(), cargo: newCargo(o)}
	s.squeezed = map[volume.ID]bool{}
	for _, d := range f.debts() {
		s.cargo.forgo(d.entry)
	}
	// The last visit may have ended before it got to these.
	rewrites := o.View.Outbox.Rewrites()
	for _, e := range o.View.Outbox.Carried() {
		if !rewrites[e].Replaced {
			s.cargo.wishForAll(e.Op())
		}
	}
	return s
}

// Give implements dock.Role. What the server needs comes first, and then what lets another host read it.
func (c *Relay) Give(ctx context.Context, v *dock.Visit) (bool, error) {
	if err := c.ready(v); err != nil {
		return false, err
	}
	var stall error
	for _, give := range []func(context.Context, *dock.Visit) (bool, error){
		c.sender.sendWork, c.sender.sendFollowing, c.sender.sendWishes,
	} {
		worked, err := give(ctx, v)
		if errors.As(err, new(dock.Stall)) {
			stall = cmp.Or(stall, err)
		} else if worked || err != nil {
			return worked, err
		}
	}
	return false, stall
}

// sendWork records the next bundle, or some of the content that it waits for.
func (s *sender) sendWork(ctx context.Context, v *dock.Visit) (bool, error) {
	room, err := v.Room()
	if err != nil {
		return false, err
	}
	p, head := plan{space: space{room, v.Capacity(), v.Flushing()}}, v.Root().Head
	if err := s.View.With(func(tx *view.Tx) error { return s.plan(tx, &p, head) }); err != nil {
		return false, err
	}
	return s.carryOut(ctx, v, p)
}

// carryOut records a plan's bundle, or else some of the content. If the VA is full, it makes room once.
func (s *sender) carryOut(ctx context.Context, v *dock.Visit, p plan) (worked bool, err error) {
	switch {
	case !p.empty():
		err = s.send(v, p)
	case len(p.unplaced) > 0:
		err = s.cargo.place(v, p.unplaced, p.leave)
	default:
		return false, p.stall
	}
	first := cmp.Or(p.first, volume.ID{Counter: v.Root().Bundles + 1})
	if !errors.Is(err, va.ErrFull) {
		return true, err
	} else if s.squeezed[first] {
		return false, dock.Stalled(err)
	}
	s.squeezed[first] = true
	spare := s.delivered(v.Root())
	if len(spare.Packs()) > 0 {
		// Without the log in the bundles, another host would miss all that the server has.
		spare = spare.Packs()
	}
	return true, s.cargo.makeRoom(ctx, v, spare)
}

// delivered returns all that is on the VA if the server has every operation there, and else nothing.
func (s *sender) delivered(root *va.Root) va.Set {
	untaken := root.Here.Of(va.Log).Without(s.Dock.Ledger.Holdings().Has)
	if len(untaken) > 0 || s.View.Outbox.Summary().Carried > 0 {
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
	return s.View.With(func(tx *view.Tx) error {
		s.scene.sent(tx, b)
		s.wish(tx, b)
		var marks kv.Batch
		// In this order the work never counts as recorded for a moment.
		s.following.note(p.debts, &marks)
		s.View.Outbox.Carry(p.entries, &marks)
		return s.Dock.Ledger.Add(&marks, span)
	})
}

// addSteps adds the log after a position, and reports whether there is more of it.
func addSteps(tx *view.Tx, b *bundle, head volume.Position) (more bool) {
	for records := 0; records < bundleRecords; {
		step, ok := tx.Tail().Next(head.Seq)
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
func (s *sender) wish(tx *view.Tx, b *bundle) {
	// Small files beside a changed one, such as its settings, are likely to be wanted with it.
	const small = 64 << 10
	changed := map[volume.ID]bool{}
	for _, c := range b.ops {
		s.cargo.wishForAll(c.op)
		for _, op := range c.op.Steps() {
			if n, _ := tx.Node(op.Node); n != nil {
				changed[n.Parent()] = true
				s.cargo.wishFor(n.ID, n.Content)
			}
		}
	}
	for _, step := range slices.Backward(b.steps) {
		for _, n := range step.Nodes {
			if now, _ := tx.Node(n.ID); !now.Live() {
				s.cargo.wishFor(n.ID, content.Ref{})
			} else if now.Content == n.Content {
				s.cargo.wishFor(n.ID, n.Content)
			}
		}
	}
	for dir := range changed {
		if d, _ := tx.Node(dir); d != nil && d.Entries <= largestListed {
			names, _ := tx.Names(dir)
			for _, name := range names {
				if n, _ := tx.Node(name.ID); n != nil && n.Content.Size <= small {
					s.cargo.wishFor(n.ID, n.Content)
				}
			}
		}
	}
}
