// Package replica is a host's full copy of a volume that has no server. Its
// home is a Virtual-A: the host that has the VA orders operations on its own
// copy, and an entry counts once it is durable on the VA.
//
// Every host comes to hold every entry of the log and every pack of content,
// in its cache's store. So one rule serves for a new host, an emptied one and a
// lost VA: whoever has something that another host lacks puts it on the VA.
package replica

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/table"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// Options are the parts of a cache that a replica works with.
type Options struct {
	Store  kv.Store
	Cache  *cache.Cache
	View   *view.View
	Dock   *dock.Dock
	Logger *slog.Logger
	// Damaged lists the keys that the store has lost.
	Damaged [][]byte
}

// A Replica is a dock's Role. It is safe for concurrent use.
type Replica struct {
	Options
	// DropSnapshots lets a rebuild merge two copies of a VA at the cost of this host's snapshots.
	DropSnapshots atomic.Bool

	packs *packs
	// volume is nil until the VA has been connected once.
	volume atomic.Pointer[home.Volume]
	// extending is held while the log changes or packs make way, and is taken before an edit of the VA.
	extending sync.Mutex
	// squeeze belongs to the present visit, and needs extending.
	squeeze squeeze
	// ahead has the newest names for as long as replay has not caught up with them.
	ahead   atomic.Pointer[ahead]
	changed wake.Signal
	damaged bool
}

var (
	damageKey = append(table.Key(table.VA), "damaged"...)

	errDamaged = dock.Refusal("this host's copy of the volume is damaged; save its pending work with cfs checkpointml, and start it again with a new --cache and cfs va add-host")
)

// Open opens the replica in a store, which may have none yet.
func Open(o Options) (*Replica, error) {
	r := &Replica{Options: o, packs: &packs{store: o.Store, cache: o.Cache, ledger: o.Dock.Ledger, start: o.Dock.Start}}
	if slices.ContainsFunc(o.Damaged, owns) {
		var b kv.Batch
		b.Put(damageKey, nil)
		if err := o.Store.Write(&b); err != nil {
			return nil, err
		}
	}
	r.damaged, _ = o.Store.Has(damageKey)
	v, err := home.Open(o.Store, table.Key(table.Replica))
	if errors.Is(err, kv.ErrNotFound) && o.Dock.Ledger.Root() == nil {
		return r, nil
	} else if err != nil {
		return nil, fmt.Errorf("this host's copy of the volume: %w", err)
	}
	r.volume.Store(v)
	for _, key := range o.Damaged {
		if ref, ok := content.ParseKey(key[min(1, len(key)):]); ok && key[0] == table.Blocks {
			r.packs.noteLoss(ref)
		}
	}
	// On a full disk it is noted later.
	_ = r.noteLog()
	return r, nil
}

// owns reports whether a lost key may have been one of the replica's records.
func owns(key []byte) bool {
	return len(key) == 0 || slices.Contains([]byte{table.Replica, table.VA, table.Packs, table.Packed, table.Early}, key[0])
}

// Retained tells a cache which of its blocks are the replica's.
func (r *Replica) Retained() cache.Retained { return r.packs }

func (r *Replica) head() volume.Position {
	head, _ := r.volume.Load().Head()
	return head
}

// noteLog adds the log to the holdings.
func (r *Replica) noteLog() error {
	span := va.Entries(0, r.head().Seq)
	if r.Dock.Ledger.Holdings().Has.HasAll(span) {
		return nil
	}
	return r.Dock.Ledger.Add(new(kv.Batch), span)
}

// Spent implements dock.Role.
func (r *Replica) Spent(root *va.Root) va.Set {
	if len(root.Awaited()) > 0 {
		// What is remembered of a host that is still to come may be of a log that has forked.
		return root.Everywhere().Packs()
	}
	return root.Everywhere()
}

// Admit implements dock.Role.
func (r *Replica) Admit(v *va.VA, root *va.Root) error {
	switch {
	case root.Top == nil:
		return dock.Refusal("it belongs to a server's volume")
	case r.damaged:
		return errDamaged
	}
	r.extending.Lock()
	defer r.extending.Unlock()
	if err := r.create(root); err != nil {
		return err
	}
	before := v.Root().Host(r.Dock.Host)
	rebuilding := before == nil || before.Standing == va.Awaited
	if err := r.join(v, root, rebuilding); err != nil {
		return err
	}
	r.squeeze = squeeze{}
	if err := r.noteArrival(v.Root(), rebuilding); err != nil {
		return err
	}
	if before != nil && len(before.Has.Without(r.Dock.Ledger.Holdings().Has)) == 0 && !rebuilding {
		return nil
	}
	// A cache that was put back to an earlier state may have forgotten packs that it made.
	return r.Dock.Ledger.Write(new(kv.Batch), func(h *dock.Holdings) { h.Stream = 0 })
}

func (r *Replica) create(root *va.Root) error {
	if v := r.volume.Load(); v != nil && !bytes.Equal(v.Identity(), root.Identity[:]) {
		return dock.Refusal("the cache belongs to another volume; choose another --cache")
	} else if v != nil {
		return nil
	}
	var b kv.Batch
	home.CreateAs(&b, table.Key(table.Replica), root.Identity, root.Top)
	if err := r.Store.Write(&b); err != nil {
		return err
	}
	v, err := home.Open(r.Store, table.Key(table.Replica))
	r.volume.Store(v)
	return err
}
