package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
)

// Content is late if its packs are made on this host alone, and go on the VA after the entry that names them.
// So a large file does not hold up the work after it, and names still keep their order.

var errLateDamage = errors.New("a file's content was damaged in the cache before the VA had it; " +
	"cfs check names the file: write it again, or delete it")

// deferBulk makes late the content that small work waits behind, if it does not fit or would take a while.
// It reports whether there was any.
func (h *recorder) deferBulk() (deferred bool, err error) {
	bulk, bytes := h.r.View.Outbox.Passable()
	if len(bulk) == 0 {
		return false, nil
	}
	room, err := h.visit.Room()
	if bytes <= min(room, dock.Batch) || err != nil {
		return false, err
	}
	var packed []*outbox.Entry
	for _, e := range bulk {
		whole, err := h.deferEntry(e)
		if err != nil {
			return false, err
		} else if whole {
			packed = append(packed, e)
		}
	}
	if len(packed) == 0 {
		return false, nil
	}
	// The VA may have refused them before.
	h.r.View.Outbox.Retry()
	h.r.View.Outbox.FoundAtHome(packed)
	return true, nil
}

// deferEntry reports whether all of an entry's content is now in packs. It leaves to the uploader
// one that lacks a block. It reads only recipes, so it is quick for any size.
func (h *recorder) deferEntry(e *outbox.Entry) (whole bool, err error) {
	// A file's top block is the last to be packed.
	if done, err := h.has(e.Op().New.Content); done || err != nil {
		return done, err
	}
	cache, pieces := h.r.Cache, h.r.View.Outbox.Blocks(e)
	// The entry may be cancelled meanwhile.
	for _, p := range pieces {
		cache.Pin(p.Ref)
	}
	defer cache.ReleaseAll(pieces)
	var blocks []va.Block
	queued := map[content.Ref]bool{}
	for _, p := range pieces {
		if has, err := h.has(p.Ref); err != nil {
			return false, err
		} else if has || queued[p.Ref] {
			continue
		}
		if sound, err := h.canDefer(p, queued); !sound {
			return false, err
		}
		blocks, queued[p.Ref] = append(blocks, va.Block{Ref: p.Ref}), true
	}
	return len(blocks) > 0, h.visit.Defer(blocks, func(p va.Pack) error {
		return h.r.packs.list(p, func(holdings *dock.Holdings) {
			holdings.Has, holdings.Stream = holdings.Has.With(p.Span()), p.Stream
			owe(holdings, va.Set{p.Span()})
		})
	})
}

func (h *recorder) canDefer(p content.Piece, queued map[content.Ref]bool) (bool, error) {
	if !p.IsRecipe() {
		return h.r.Cache.Has(p.Ref), nil
	}
	recipe, _ := h.r.Cache.Get(p)
	if recipe == nil {
		return false, nil
	}
	return h.hasPieces(p.Ref, recipe, queued)
}

// owe makes some packs late.
func owe(h *dock.Holdings, packs va.Set) {
	h.Late, h.Recent, h.Old = h.Late.With(packs...), h.Recent.With(packs...), h.Old.Without(packs)
}

// claimPacks makes late the old packs that some operations need again. It returns the late packs that must be on
// the VA before the operations are: those of a set of files, or all if a claim is given up. It needs the lock.
func (r *Replica) claimPacks(ops []*volume.Op) (first va.Set, err error) {
	h := r.Dock.Ledger.Holdings()
	if len(h.Late)+len(h.Old) == 0 {
		return nil, nil
	}
	var revived va.Set
	now, away := r.volume.Load().Now(), h.Late.With(h.Old...)
	for _, op := range ops {
		if op.Strict && !slices.ContainsFunc(op.Parts, func(part *volume.Op) bool { return part.Kind != volume.OpRemove }) {
			first = first.With(h.Late...)
		}
		for _, step := range op.Steps() {
			// What the present version has too cannot be old.
			var base content.Ref
			if n, _ := now.Node(step.Node); n.Live() && step.In == nil {
				base = n.Content
			}
			needed, err := r.packs.holding(step.New.Content, base, away)
			if err != nil {
				return nil, err
			}
			revived = revived.With(needed.Within(h.Old)...)
			if step.In != nil {
				first = first.With(needed...)
			}
		}
	}
	if len(revived) == 0 {
		return first, nil
	}
	return first, r.Dock.Ledger.Write(new(kv.Batch), func(h *dock.Holdings) { owe(h, revived) })
}

// giveLate records some late packs. If they cannot all fit, they leave an eighth of the VA to small work.
func (r *Replica) giveLate(ctx context.Context, v *dock.Visit) (bool, error) {
	if len(r.Dock.Ledger.Holdings().Late) == 0 {
		return false, nil
	}
	if err := r.packs.regain(); err != nil {
		return false, err
	}
	owed, err := r.reviewLate(v)
	if len(owed) == 0 || err != nil {
		return false, err
	}
	room, err := v.Room()
	if err != nil {
		return false, err
	}
	// The index and the seals take a little too.
	var leave int64
	if owed.Size()+owed.Size()/256+int64(v.PackSize()) > room {
		leave = v.Capacity() / 8
	}
	worked, err := r.refill(ctx, v, leave, func(h dock.Holdings, root *va.Root) va.Set {
		return h.Owed(root, r.Dock.Host).Within(h.Has)
	})
	if errors.Is(err, va.ErrFull) {
		if freed, err := r.makeWay(ctx, v, forLateContent); freed || err != nil {
			return freed, err
		}
	}
	return worked, err
}

// reviewLate returns the packs that are owed. Those of a file that has been replaced or deleted meanwhile become old.
func (r *Replica) reviewLate(v *dock.Visit) (owed va.Set, err error) {
	r.extending.Lock()
	defer r.extending.Unlock()
	var old va.Set
	q, root, now, start := &r.squeeze, v.Root(), r.situation(), time.Now()
	if now != q.reviewed && (start.After(q.nextReview) || v.Flushing()) {
		if old, _, err = r.survey(root); err != nil {
			return nil, err
		}
		// Under a stream of work, reviews take a twentieth of the time at most.
		old, q.reviewed, q.nextReview = old.Without(root.Here), now, start.Add(20*time.Since(start))
	}
	owed = r.Dock.Ledger.Holdings().Owed(root, r.Dock.Host)
	if len(owed) > 0 && len(old) == 0 {
		return owed, nil
	}
	err = r.Dock.Ledger.Write(new(kv.Batch), func(h *dock.Holdings) {
		h.Old, h.Late = h.Old.With(old...), h.Late.Without(old)
		owed = h.Owed(root, r.Dock.Host)
		if len(owed) == 0 {
			h.Late = nil
		}
	})
	return owed, err
}

// CheckRecorded says why the VA lacks some of the given late packs, if it does.
func (r *Replica) CheckRecorded(v *dock.Visit, late va.Set) error {
	h := r.Dock.Ledger.Holdings()
	owed := h.Owed(v.Root(), r.Dock.Host).Within(late)
	switch {
	case len(owed) == 0:
		return nil
	case len(owed.Without(h.Has)) > 0:
		return errLateDamage
	}
	return remote.Full(fmt.Errorf("%w for %s of content", va.ErrFull, humanize.Bytes(uint64(owed.Size()))))
}
