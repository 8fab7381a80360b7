package replica

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/table"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
)

// A step of replay handles about this many records, or entries.
const (
	stepRecords = 4096
	stepEntries = 256
)

// Take implements dock.Role. Names come first, since this host can record nothing without them.
func (r *Replica) Take(ctx context.Context, v *dock.Visit) (bool, error) {
	if err := r.packs.mend(); err != nil {
		return false, err
	}
	r.extending.Lock()
	worked, err := r.replay(v)
	if !worked && err == nil {
		worked, err = r.takeEarly(v)
	}
	r.extending.Unlock()
	if worked || err != nil {
		return worked, err
	}
	return r.takePacks(ctx, v)
}

func stepOn(v *va.VA, seq uint64) (step volume.Step, found bool, err error) {
	data, err := v.Entry(seq)
	if data == nil {
		return step, false, err
	}
	if step, err = volume.DecodeStep(data); err != nil || step.After.Seq != seq-1 {
		return step, false, v.Reject()
	}
	return step, true, nil
}

func earlyKey(seq uint64) []byte { return binary.BigEndian.AppendUint64(table.Key(table.Early), seq) }

// next finds an entry that is not in the log here yet.
func (r *Replica) next(v *dock.Visit, seq uint64) (step volume.Step, found bool, err error) {
	data, err := r.Store.Get(earlyKey(seq))
	if errors.Is(err, kv.ErrNotFound) {
		return stepOn(v.VA, seq)
	} else if err == nil {
		step, err = volume.DecodeStep(data)
	}
	return step, err == nil, err
}

// replay adds some entries to the log. It needs the lock.
func (r *Replica) replay(v *dock.Visit) (worked bool, err error) {
	var (
		steps []volume.Step
		early kv.Batch
		seq   = r.head().Seq
	)
	for records := 0; seq < v.Root().Head.Seq && records < stepRecords && len(steps) < stepEntries; seq++ {
		step, found, err := r.next(v, seq+1)
		if err != nil {
			return false, err
		} else if !found {
			break
		}
		if r.Dock.Ledger.Holdings().Has.Has(va.Name{Stream: va.Log, Number: seq + 1}) {
			early.Delete(earlyKey(seq + 1))
		}
		steps, records = append(steps, step), records+len(step.Nodes)
	}
	if len(steps) == 0 {
		return false, r.noteLog()
	}
	defer r.changed.Raise()
	if _, err := r.volume.Load().Replay(steps); errors.Is(err, home.ErrUnknownPosition) {
		return false, errForked
	} else if err != nil {
		return false, err
	}
	return true, r.Dock.Ledger.Add(&early, va.Entries(0, seq))
}

// takeEarly keeps entries that have come before those that they follow, so
// that they can leave the VA and make room for those.
func (r *Replica) takeEarly(v *dock.Visit) (bool, error) {
	wanted := v.Root().Here.Of(va.Log).Without(r.Dock.Ledger.Holdings().Has)
	if len(wanted) == 0 {
		return false, nil
	}
	var b kv.Batch
	span, bytes := va.Span{Name: wanted[0].Name, End: wanted[0].Number}, 0
	for ; span.End < wanted[0].End && bytes < dock.Batch/8; span.End++ {
		data, err := v.Entry(span.End)
		if err != nil {
			return false, err
		}
		b.Put(earlyKey(span.End), data)
		bytes += len(data)
	}
	return true, r.Dock.Ledger.Add(&b, span)
}

// dropEarly forgets those entries. Only a log that some host has whole is rebuilt.
func (r *Replica) dropEarly() error {
	var b kv.Batch
	if err := r.Store.Scan(table.Key(table.Early), kv.End(table.Key(table.Early)), func(key, _ []byte) bool {
		b.Delete(slices.Clone(key))
		return true
	}); err != nil {
		return err
	}
	return r.Dock.Ledger.Write(&b, func(h *dock.Holdings) { h.Has = h.Has.Packs().With(va.Entries(0, r.head().Seq)) })
}

func (r *Replica) takePacks(ctx context.Context, v *dock.Visit) (worked bool, err error) {
	for moved := int64(0); moved < dock.Batch/2 && ctx.Err() == nil; worked = true {
		wanted := v.Root().Here.Packs().Without(r.Dock.Ledger.Holdings().Has)
		if len(wanted) == 0 {
			break
		} else if r.Cache.Usage().Room() <= 0 {
			return worked, dock.ErrNoRoom
		}
		pack, found, err := v.Pack(wanted[0].Name)
		if !found {
			return worked, err
		}
		size := va.Set{pack.Span()}.Size()
		if moved += size; size > r.Cache.Usage().Room() {
			return worked, dock.ErrNoRoom
		}
		if err := r.packs.keep(pack, func(h *dock.Holdings) { h.Has = h.Has.With(pack.Span()) }); err != nil {
			return worked, err
		}
	}
	return worked, nil
}
