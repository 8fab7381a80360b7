package replica

import (
	"cmp"
	"context"
	"errors"

	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
)

// Give implements dock.Role. It refills the VA with what other hosts lack: the log, then the content that
// follows its names, then other content, and last old versions. New work goes by way of a recorder.
func (r *Replica) Give(ctx context.Context, v *dock.Visit) (bool, error) {
	var stall error
	for _, give := range []func(context.Context, *dock.Visit) (bool, error){r.giveLog, r.giveLate, r.givePacks, r.giveOld} {
		worked, err := give(ctx, v)
		if errors.Is(err, va.ErrFull) {
			stall, err = dock.Stalled(err), nil
		}
		if worked || err != nil {
			return worked, cmp.Or(err, stall)
		}
	}
	return false, stall
}

// reserve is the room that refilling leaves to new work.
func reserve(v *dock.Visit) int64 {
	if v.Rebuilding {
		return 0
	}
	return v.Capacity() / 4
}

// lacking returns the part of a set that some other host lacks.
func (r *Replica) lacking(set va.Set, root *va.Root) (lacking va.Set) {
	for _, other := range root.Members() {
		if other.Name != r.Dock.Host {
			lacking = lacking.With(set.Without(other.Has)...)
		}
	}
	return lacking
}

func (r *Replica) giveLog(ctx context.Context, v *dock.Visit) (bool, error) {
	return r.refill(ctx, v, reserve(v), func(_ dock.Holdings, root *va.Root) va.Set {
		return r.lacking(va.Set(nil).With(va.Entries(0, r.head().Seq)), root)
	})
}

func (r *Replica) givePacks(ctx context.Context, v *dock.Visit) (bool, error) {
	return r.refill(ctx, v, reserve(v), func(h dock.Holdings, root *va.Root) va.Set {
		return r.lacking(h.Has.Packs().Without(h.Old), root)
	})
}

// giveOld uses only room and time that nothing else wants, and only once another host has seen the newer versions.
func (r *Replica) giveOld(ctx context.Context, v *dock.Visit) (bool, error) {
	r.extending.Lock()
	crowded := r.squeeze.crowded
	r.extending.Unlock()
	if crowded || v.Flushing() {
		return false, nil
	}
	worked, err := r.refill(ctx, v, reserve(v), func(h dock.Holdings, root *va.Root) va.Set {
		return r.lacking(h.Old.Without(h.Recent).Within(h.Has), root)
	})
	if errors.Is(err, va.ErrFull) {
		err = nil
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
