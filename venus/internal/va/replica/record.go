package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
)

var errBehind = errors.New("this host lacks part of the volume's log, so its changes wait; bring the VA back from a host that has it")

// A recorder is the volume's home for the length of one visit: it takes work,
// and has the content that replay has not reached.
type recorder struct {
	reader
	visit *dock.Visit
}

// DialVA returns the home, if the VA is connected.
func (r *Replica) DialVA() (remote.Home, error) {
	v, err := r.Dock.Visit()
	if err != nil {
		return nil, remote.Offline(err)
	}
	return &recorder{reader{r: r}, v}, nil
}

// Serve is for the link that DialVA is dialled by. It returns when the visit ends.
func (r *Replica) Serve(ctx context.Context, dialled remote.Home, ready func()) error {
	ready()
	v := dialled.(*recorder).visit
	select {
	case <-v.Context().Done():
	case <-ctx.Done():
	}
	return remote.Offline(cmp.Or(v.Err(), va.ErrAbsent))
}

// explain tells the VA's absence and its fullness from other errors.
func (h *recorder) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case h.visit.Err() != nil:
		return remote.Offline(h.visit.Err())
	case errors.Is(err, va.ErrFull):
		return remote.Full(err)
	}
	return err
}

// Hello gives as the head the newest position that this host can show.
func (h *recorder) Hello(context.Context) (remote.Greeting, error) {
	if _, err := h.visit.Room(); err != nil {
		return remote.Greeting{}, h.explain(err)
	}
	root, head := h.visit.Root(), h.r.head()
	if taking, _ := h.visit.Stalls(); taking == nil && h.r.canReach(root) {
		head = root.Head
	}
	return remote.Greeting{Identity: root.Identity[:], Head: head}, nil
}

// canReach reports whether this host and the VA have the whole log between them.
func (r *Replica) canReach(root *va.Root) bool {
	head := r.head().Seq
	return root.Here.With(r.Dock.Ledger.Holdings().Has...).HasAll(va.Entries(head, root.Head.Seq))
}

func (h *recorder) Fetch(_ context.Context, wants []blockstream.Want, take func(int, blockstream.Parcel)) (missed error) {
	for i, want := range wants {
		block, err := h.visit.Block(want.Ref)
		if err != nil {
			return h.explain(err)
		} else if block == nil {
			// Replay may just have taken it.
			block, _ = h.r.Cache.Get(content.Piece{Ref: want.Ref})
		}
		if block != nil {
			take(i, blockstream.Parcel{Form: blockstream.Whole, Data: block})
		} else if missed = remote.ErrElsewhere; h.r.packs.Has(want.Ref) {
			h.r.packs.noteLoss(want.Ref)
			missed = cmp.Or(h.r.packs.mend(), missed)
		}
	}
	return missed
}

// has reports whether a block is in a pack, and so on its way to every host.
func (h *recorder) has(ref content.Ref) (bool, error) {
	pack, held, err := h.r.packs.held(ref)
	if ref.IsHole() || held && h.r.Cache.Has(ref) || err != nil {
		return err == nil, err
	}
	// A large VA's index outgrows the memory for it, and has no news for a host that holds all its packs.
	if pack != (va.Name{}) || len(h.visit.Root().Here.Packs().Without(h.r.Dock.Ledger.Holdings().Has)) > 0 {
		if _, found, err := h.visit.Locate(ref); found || err != nil {
			return found, err
		}
	}
	// Work here can rest on content that only other hosts have so far.
	return !h.r.Cache.Pinned(ref) && !h.r.Cache.Has(ref) && h.lacksPacks(), nil
}

func (h *recorder) lacksPacks() bool {
	all, _ := h.visit.Root().Copies()
	return len(all.Packs().Without(h.r.Dock.Ledger.Holdings().Has)) > 0
}

// Missing is asked before each slice of content, so it is the time to let small work pass.
func (h *recorder) Missing(_ context.Context, blocks []content.Ref) ([]bool, error) {
	if _, err := h.deferBulk(); err != nil {
		return nil, h.explain(err)
	}
	missing := make([]bool, len(blocks))
	for i, ref := range blocks {
		has, err := h.has(ref)
		if missing[i] = !has; err != nil {
			return nil, h.explain(err)
		}
	}
	return missing, nil
}

// withRoom runs work again if the VA was full, and that may have changed.
func (h *recorder) withRoom(ctx context.Context, work func() error) error {
	for {
		err := work()
		if !errors.Is(err, va.ErrFull) {
			return h.explain(err)
		}
		changed, roomErr := h.findRoom(ctx)
		if !changed || roomErr != nil {
			return h.explain(cmp.Or(roomErr, err))
		}
	}
}

// findRoom lets bulk wait, or else replays, or else takes packs off the VA. It reports whether any of that has helped.
func (h *recorder) findRoom(ctx context.Context) (bool, error) {
	deferred, err := h.deferBulk()
	if deferred || err != nil {
		return deferred, err
	}
	before, _ := h.visit.Room()
	if err := h.visit.Replay(ctx); err != nil {
		return false, err
	}
	if after, _ := h.visit.Room(); after > before {
		return true, nil
	}
	return h.r.makeWay(ctx, h.visit, forNewWork)
}

func (h *recorder) Store(ctx context.Context, _ func(), fill func(put func(blockstream.Want, blockstream.Parcel) error) error) error {
	var (
		blocks []va.Block
		queued = map[content.Ref]bool{}
		bytes  int
	)
	flush := func() error {
		bytes = 0
		return h.withRoom(ctx, func() error {
			// Some may have become late since they were queued.
			blocks = slices.DeleteFunc(blocks, func(b va.Block) bool {
				_, held, _ := h.r.packs.held(b.Ref)
				return held && h.r.Cache.Has(b.Ref)
			})
			fitted, err := h.visit.Record(blocks, 0, func(p va.Pack) error {
				return h.r.packs.keep(p, func(holdings *dock.Holdings) {
					holdings.Made(p)
					holdings.Recent = holdings.Recent.With(p.Span())
				})
			})
			blocks = blocks[fitted:]
			return err
		})
	}
	if err := fill(func(want blockstream.Want, p blockstream.Parcel) error {
		if has, err := h.has(want.Ref); has || queued[want.Ref] || err != nil {
			return h.explain(err)
		}
		// The commit tells what was left out.
		if whole, err := h.hasPieces(want.Ref, p.Data, queued); !whole {
			return h.explain(err)
		}
		blocks, queued[want.Ref] = append(blocks, va.Block{Ref: want.Ref, Data: p.Data}), true
		if bytes += len(p.Data); bytes < dock.Batch {
			return context.Cause(ctx)
		}
		return flush()
	}); err != nil {
		return err
	}
	return flush()
}

// hasPieces reports whether a block may join a pack after those that are queued.
// Having a recipe must mean having all under it.
func (h *recorder) hasPieces(ref content.Ref, block []byte, queued map[content.Ref]bool) (bool, error) {
	if !ref.IsRecipe() {
		return true, nil
	}
	for child := range (content.Piece{Ref: ref}).Children(block) {
		if queued[child.Ref] {
			continue
		} else if has, err := h.has(child.Ref); !has {
			return false, err
		}
	}
	return true, nil
}

func (h *recorder) Commit(ctx context.Context, ops []*volume.Op) (seq uint64, err error) {
	err = h.withRoom(ctx, func() (err error) {
		seq, err = h.commit(ctx, ops)
		return err
	})
	return seq, err
}

func (h *recorder) Restore(ctx context.Context, wanted volume.Restoration) (uint64, error) {
	if err := h.visit.Replay(ctx); err != nil {
		return 0, h.explain(err)
	}
	err := h.r.volume.Load().Restore(wanted, func(ops []*volume.Op) error {
		_, err := h.Commit(ctx, ops)
		return err
	})
	return h.r.head().Seq, err
}

func (h *recorder) commit(ctx context.Context, ops []*volume.Op) (uint64, error) {
	r, v := h.r, h.visit
	if awaited := v.Root().Awaited(); len(awaited) > 0 && len(ops) > 0 {
		return 0, fmt.Errorf("changes wait until the rebuild is over; run cfs va rebuild on %s, or cfs va remove-host --force for a host that is lost", strings.Join(awaited, " and "))
	}
	r.extending.Lock()
	defer r.extending.Unlock()
	first, err := r.claimPacks(ops)
	if err != nil {
		return 0, err
	}
	// Packs that were made for a VA that was then pulled out come before the entries that name them too.
	before := func(h dock.Holdings, root *va.Root) va.Set {
		return h.Unsent.Without(root.Everywhere()).With(h.Owed(root, r.Dock.Host).Within(first).Within(h.Has)...)
	}
	for worked := true; worked; {
		worked, err = r.refill(ctx, v, 0, before)
		if err != nil || ctx.Err() != nil {
			return 0, cmp.Or(err, context.Cause(ctx))
		}
	}
	for len(ops) > 0 && r.head() != v.Root().Head {
		if worked, err := r.replay(v); !worked || ctx.Err() != nil || v.Err() != nil {
			return 0, cmp.Or(err, context.Cause(ctx), errBehind)
		}
	}
	defer r.changed.Raise()
	end, err := r.volume.Load().CommitVia(ops, h.has, h.record)
	if errors.As(err, new(*home.MissingError)) {
		err = remote.ErrIncomplete
	}
	return end.Seq, cmp.Or(err, r.noteLog())
}

// record makes an entry durable on the VA, which is what orders it.
func (h *recorder) record(step volume.Step) error {
	return h.visit.Change(func(e *va.Edit) error {
		if e.Root.Head != step.After {
			return errBehind
		} else if err := e.PutEntry(step.After.Seq+1, step.Encode(), 0); err != nil {
			return err
		}
		e.Index(step)
		e.Root.Head = step.Position()
		return nil
	})
}
