package replica

import (
	"cmp"
	"context"
	"errors"

	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
)

// Give implements dock.Role. It refills the VA with what other hosts lack. New
// work goes by way of a recorder, and a quarter of the VA is left to it.
func (r *Replica) Give(ctx context.Context, v *dock.Visit) (bool, error) {
	var leave int64
	if !v.Rebuilding {
		leave = v.Capacity() / 4
	}
	worked, err := r.refill(ctx, v, leave, func(h dock.Holdings, root *va.Root) va.Set {
		has, lacking := h.Has.Packs().With(va.Entries(0, r.head().Seq)), va.Set(nil)
		for _, other := range root.Members() {
			if other.Name != r.Dock.Host {
				lacking = lacking.With(has.Without(other.Has)...)
			}
		}
		return lacking
	})
	if errors.Is(err, va.ErrFull) {
		err = dock.Stalled(err)
	}
	return worked, err
}

// refill puts some of what choose names on the VA again, unless it is there.
func (r *Replica) refill(ctx context.Context, v *dock.Visit, leave int64, choose func(dock.Holdings, *va.Root) va.Set) (worked bool, err error) {
	wanted := func(root *va.Root) va.Set { return choose(r.Dock.Ledger.Holdings(), root).Without(root.Here) }
	if len(wanted(v.Root())) == 0 {
		return false, nil
	} else if room, err := v.Room(); room < leave {
		return false, cmp.Or(err, va.ErrFull)
	}
	moved := 0
	err = v.Fill(func(e *va.Edit) (bool, error) {
		next := wanted(e.Root)
		if len(next) == 0 || moved >= dock.Batch || ctx.Err() != nil {
			return false, nil
		}
		bytes, err := r.put(e, next[0].Name, leave)
		moved, worked = moved+bytes, worked || err == nil
		return err == nil, err
	})
	return worked, err
}

// put returns about how much work it was, in bytes of content.
func (r *Replica) put(e *va.Edit, name va.Name, leave int64) (int, error) {
	const overhead, perRecord = 16 << 10, 1 << 10
	if name.Stream == va.Log {
		step, err := r.volume.Load().Step(name.Number)
		if err != nil {
			return 0, err
		}
		return overhead + perRecord*len(step.Nodes), e.PutEntry(name.Number, step.Encode(), leave)
	}
	pack, whole, err := r.packs.load(name)
	if !whole {
		return overhead, err
	}
	return overhead + int(va.Set{pack.Span()}.Size()), e.PutPack(pack, leave, nil)
}
