package replica

import (
	"context"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
)

// A need says who wants room on a full VA.
type need int

const (
	// forLateContent takes the room of old versions.
	forLateContent need = iota
	// forNewWork also takes some from files that are only partly there.
	forNewWork
)

// A squeeze is what has been done about a full VA during one visit.
type squeeze struct {
	// crowded says that room has been wanted.
	crowded bool
	// yielded counts the bytes that unfinished files have given up.
	yielded int64
	// tried has, for each need, the situation in which there was last nothing to free.
	tried [2]situation
	// reviewed is the situation in which the late packs were last reviewed.
	reviewed   situation
	nextReview time.Time
}

// A situation sums up what a survey depends on, so that none is repeated in vain.
type situation struct {
	head, mark           uint64
	pending              int
	pinned, recent, here int64
}

// situation leaves out what is on the VA.
func (r *Replica) situation() situation {
	return situation{
		head: r.head().Seq, mark: r.View.Outbox.Mark(), pending: r.View.Outbox.Len(),
		pinned: r.Cache.Usage().Pinned, recent: r.Dock.Ledger.Holdings().Recent.Size(),
	}
}

// noteArrival starts afresh the count of what is recent, once another host has had the VA.
func (r *Replica) noteArrival(root *va.Root, rebuilding bool) error {
	head, me := r.head().Seq, root.Host(r.Dock.Host)
	seen := me == nil || slices.ContainsFunc(root.Members(), func(other va.Host) bool { return other.Turn > me.Turn })
	return r.Dock.Ledger.Write(new(kv.Batch), func(h *dock.Holdings) {
		h.Since, h.Old = min(h.Since, head), h.Old.Without(root.Everywhere())
		if len(h.Late) == 0 && (seen || rebuilding || len(h.Recent) == 0) {
			h.Recent, h.Since = nil, head
		}
		if rebuilding {
			// A rebuild gives everything a second copy.
			h.Old = nil
		}
	})
}

// makeWay takes off the VA packs that can wait on this host, and reports whether there were any.
func (r *Replica) makeWay(ctx context.Context, v *dock.Visit, why need) (freed bool, err error) {
	r.extending.Lock()
	freed, err = r.withdraw(v, why)
	r.extending.Unlock()
	if freed && err == nil {
		_, err = v.MakeRoom(ctx)
	}
	return freed, err
}

// withdraw needs the lock, so that no entry comes to need a pack while it goes.
func (r *Replica) withdraw(v *dock.Visit, why need) (freed bool, err error) {
	root, h, now := v.Root(), r.Dock.Ledger.Holdings(), r.situation()
	now.here, r.squeeze.crowded = root.Here.Size(), true
	if r.squeeze.tried[why] == now {
		return false, nil
	}
	old, unfinished, err := r.survey(root)
	if err != nil {
		return false, err
	}
	old = old.With(h.Old.Within(root.Here).Within(h.Has)...)
	var late va.Set
	if len(old) == 0 && why == forNewWork {
		if late, err = r.yield(v, unfinished.Within(root.Here)); err != nil {
			return false, err
		}
	}
	if len(old)+len(late) == 0 {
		r.squeeze.tried[why] = now
		return false, nil
	}
	// The edit syncs this host's disk first, so the host never forgets to put the packs back.
	return true, v.Change(func(e *va.Edit) error {
		e.Root.Here = e.Root.Here.Without(old).Without(late)
		return r.Dock.Ledger.Write(new(kv.Batch), func(h *dock.Holdings) {
			h.Old, h.Late = h.Old.With(old...), h.Late.Without(old)
			owe(h, late)
		})
	})
}

// yield chooses the last few of the packs of unfinished files.
// Those keep about half of their room, so they never starve.
func (r *Replica) yield(v *dock.Visit, unfinished va.Set) (va.Set, error) {
	const most = 128 << 20
	if r.squeeze.yielded >= unfinished.Size() {
		return nil, nil
	}
	var spans []va.Span
	stay := unfinished.Size() - min(v.Capacity()/16, most)
	err := r.packs.each(unfinished, func(p va.Pack) {
		stay -= va.Set{p.Span()}.Size()
		if stay < 0 {
			spans = append(spans, p.Span())
		}
	})
	chosen := va.Set(nil).With(spans...)
	r.squeeze.yielded += chosen.Size()
	return chosen, err
}
