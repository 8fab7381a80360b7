package relay

import (
	"context"
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/mirror"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A receiver takes bundles and packs during one visit, or one neighbour's bundles.
type receiver struct {
	Options
	// following is nil for a neighbour.
	following *following
	history   view.History
	// copied counts the bytes of packs that have gone into the cache.
	copied int64
}

// Take implements dock.Role. A host takes no pack before it has every bundle,
// so a pack that all have taken is needed by none.
func (c *Relay) Take(ctx context.Context, v *dock.Visit) (bool, error) {
	if err := c.ready(v); err != nil {
		return false, err
	}
	wanted := v.Root().Here.Without(c.Dock.Ledger.Holdings().Has)
	if bundles := wanted.Of(va.Log); len(bundles) > 0 {
		return c.receiver.takeBundles(ctx, v, bundles[0])
	} else if len(wanted) > 0 {
		return true, c.receiver.takePacks(v, wanted)
	}
	return false, nil
}

// takePacks copies content for as long as that leaves half of the cache alone.
// The rest can be read from the VA while it is plugged in.
func (r *receiver) takePacks(v *dock.Visit, wanted va.Set) error {
	if r.copied > r.Cache.Usage().Room()/2 {
		return r.Dock.Ledger.Add(new(kv.Batch), wanted...)
	}
	pack, found, err := v.Pack(wanted[0].Name)
	if !found {
		return err
	}
	for _, block := range pack.Blocks {
		if !r.Cache.Has(block.Ref) {
			// The other host may have had it only from a device.
			r.Cache.PutPrivate(block.Ref, block.Data)
			r.copied += int64(len(block.Data))
		}
	}
	return r.Dock.Ledger.Add(new(kv.Batch), pack.Span())
}

// takeBundles takes many together, since adopting any predicts all pending work again.
func (r *receiver) takeBundles(ctx context.Context, v *dock.Visit, wanted va.Span) (bool, error) {
	const mostItems = 64 << 10
	var bundles []*bundle
	for items := 0; wanted.Number+uint64(len(bundles)) < wanted.End && items < mostItems; {
		data, err := v.Entry(wanted.Number + uint64(len(bundles)))
		if data == nil {
			return false, err
		}
		b, err := decodeBundle(data)
		if err != nil {
			return false, v.Reject()
		}
		bundles, items = append(bundles, b), items+len(b.ops)+len(b.nodes)+16*len(b.steps)
	}
	if done, err := r.Follower.Meanwhile(func() error { return r.advance(bundles) }); !done || err != nil {
		return false, err
	}
	var pinned []content.Ref
	defer func() {
		for _, ref := range pinned {
			r.Cache.Release(ref)
		}
	}()
	ready, stall := 0, error(nil)
	for ready < len(bundles) && stall == nil {
		if pinned, stall = r.pin(ctx, v, bundles[ready], pinned); stall == nil {
			ready++
		}
	}
	if ready == 0 {
		return false, stall
	}
	wanted.End = wanted.Number + uint64(ready)
	return r.Follower.Meanwhile(func() error {
		return r.View.Receive(func(tx *view.Tx) error {
			completed, debts := r.addedTo(bundles[:ready]), r.shortOf(bundles[:ready])
			entries, err := r.adopt(tx, bundles[:ready], true)
			if err != nil {
				return err
			}
			r.View.Outbox.Gained(completed)
			var b kv.Batch
			r.following.note(debts, &b)
			r.View.Outbox.Carry(entries, &b)
			return r.Dock.Ledger.Add(&b, wanted)
		})
	})
}

// addedTo lists the entries that are here already, and for which some bundles bring content.
func (r *receiver) addedTo(bundles []*bundle) (entries []*outbox.Entry) {
	seen := map[*outbox.Entry]bool{}
	for _, b := range bundles {
		for _, c := range b.ops {
			if e := r.View.Outbox.Find(c.op.ID); e != nil && len(c.blocks) > 0 && !seen[e] {
				entries, seen[e] = append(entries, e), true
			}
		}
	}
	return entries
}

// shortOf returns debts for the entries that some bundles put on the VA without all the content that is here.
// Another host may have had only the name, or this one may have crashed before it noted its own debt.
func (r *receiver) shortOf(bundles []*bundle) (debts []debt) {
	box := r.View.Outbox
	brought := map[*outbox.Entry][]content.Ref{}
	for _, b := range bundles {
		for _, c := range b.ops {
			if e := box.Find(c.op.ID); e != nil && c.op.Kind != volume.OpGroup {
				brought[e] = append(brought[e], c.blocks...)
			}
		}
	}
	if len(brought) == 0 {
		return nil
	}
	for _, e := range box.Carried() {
		delete(brought, e)
	}
	for e, refs := range brought {
		there := map[content.Ref]bool{}
		for _, ref := range refs {
			there[ref] = true
		}
		if slices.ContainsFunc(box.Blocks(e), func(p content.Piece) bool { return !there[p.Ref] && r.Cache.Has(p.Ref) }) {
			debts = append(debts, debt{entry: e})
		}
	}
	return debts
}

// advance applies as much of the bundles' log as follows the view's position.
func (r *receiver) advance(bundles []*bundle) error {
	var run []volume.Step
	apply := func() (err error) {
		if run, err = nil, r.View.Advance(run); errors.Is(err, view.ErrGap) {
			return nil
		}
		return err
	}
	for _, b := range bundles {
		if len(run) > 0 && len(b.steps) > 0 && run[len(run)-1].Position() != b.steps[0].After {
			if err := apply(); err != nil {
				return err
			}
		}
		run = append(run, b.steps...)
	}
	return apply()
}

// pin copies into the cache the content that this host needs to deliver a bundle's operations.
func (r *receiver) pin(ctx context.Context, v *dock.Visit, b *bundle, pinned []content.Ref) ([]content.Ref, error) {
	r.View.Read(r.history.CatchUp)
	b.ops = slices.DeleteFunc(b.ops, func(c carried) bool { return r.history.Applied(c.op.ID) })
	delivered := map[volume.ID]bool{}
	for _, c := range b.ops {
		for _, ref := range c.blocks {
			if !r.Cache.Pinned(ref) && r.Cache.Usage().Room() < int64(ref.BlockSize()) {
				return pinned, dock.ErrNoRoom
			}
			data, err := r.Cache.Get(content.Piece{Ref: ref})
			if err != nil {
				data, err = v.Block(ref)
			}
			if data == nil && err == nil {
				// Its content leaves the VA early only once the server has the operation.
				delivered[c.op.ID] = true
				break
			} else if err == nil {
				err = r.Cache.KeepIfRoom(ref, data)
			}
			if err != nil {
				return pinned, err
			}
			if pinned = append(pinned, ref); ctx.Err() != nil {
				return pinned, context.Cause(ctx)
			}
		}
	}
	b.ops = slices.DeleteFunc(b.ops, func(c carried) bool { return delivered[c.op.ID] })
	return pinned, nil
}

// adopt returns the entries of the bundles' operations that are still pending.
func (r *receiver) adopt(tx *view.Tx, bundles []*bundle, fromVA bool) ([]*outbox.Entry, error) {
	r.history.CatchUp(tx)
	var (
		work []outbox.Work
		ids  []volume.ID
	)
	for _, b := range bundles {
		var shown []*volume.Op
		for _, c := range b.ops {
			ids = append(ids, c.op.ID)
			show := false
			if e := r.View.Outbox.Find(c.op.ID); e != nil {
				show = !e.Unsure()
			} else if w, pending := r.history.Admit(tx, c.op); pending {
				w.Path, w.Carried, w.Tie = c.path, fromVA, b.ties[c.op.ID]
				work, show = append(work, w), !w.Unsure
			}
			if show {
				shown = append(shown, c.op)
			}
		}
		if b.at.Seq < tx.Mirror().Position().Seq && !r.history.LeadsOnFrom(b.at) {
			b.keepOnlyWhatRestsOn(shown)
		}
	}
	u, err := r.records(tx, bundles)
	if err != nil {
		return nil, err
	}
	if len(work)+len(u.Nodes)+len(u.Listed) > 0 {
		if err := tx.Adopt(u, work); err != nil {
			return nil, err
		}
	}
	if u.Doubtful {
		r.Link.Renew()
	}
	return r.View.Outbox.Seal(ids)
}

// records chooses those of the bundles' that the view can use. They are certain
// if the log since their position is known here. Otherwise they are better than
// none, and are checked when the server is next in reach.
func (r *receiver) records(tx *view.Tx, bundles []*bundle) (u mirror.Update, err error) {
	chosen := map[volume.ID]*volume.Node{}
	for _, b := range bundles {
		certain := r.history.LeadsOnFrom(b.at)
		for _, n := range b.nodes {
			held := chosen[n.ID]
			if held == nil {
				if held, err = tx.Mirror().Node(n.ID); err != nil {
					return u, err
				}
			}
			if listed, _ := tx.Mirror().Listed(n.Parent()); listed && b.at.Seq <= tx.Mirror().Position().Seq {
				continue // the view knows better
			}
			// A folder keeps its older record, by which revalidation knows to list it again.
			newer := held != nil && held.Seq < n.Seq && n.Kind != volume.Dir
			if (held == nil || newer) && r.history.LastChange(n.ID) <= b.at.Seq {
				chosen[n.ID], u.Doubtful = n, u.Doubtful || !certain
			}
		}
		for _, dir := range b.listed {
			if listed, _ := tx.Mirror().Listed(dir); !listed && (certain || chosen[dir] != nil && slices.Contains(b.nodes, chosen[dir])) {
				u.Listed = append(u.Listed, dir)
			}
		}
	}
	for _, n := range chosen {
		u.Nodes = append(u.Nodes, n)
	}
	return u, nil
}
