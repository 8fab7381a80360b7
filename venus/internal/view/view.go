// Package view is the tree that a mount shows: the committed records, with the
// predicted results of pending operations laid over them. It never waits for
// the network.
package view

import (
	"cmp"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/mirror"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/view/recentlog"
)

// A Change is a node before and after. Either may be nil.
type Change struct{ Old, New *volume.Node }

// A View's methods need its lock, unless they say that they take it.
type View struct {
	sync.Mutex
	// Moved is raised when the pending work or the log position changes.
	Moved wake.Signal
	// Observe hears, under the lock, of changes that no call to Do asked for.
	Observe func([]Change)
	// Intact says why the store can no longer be trusted with work, if so.
	Intact func() error
	// Arrivals is held for reading while other hosts' work comes in, before the view's
	// own lock. Whoever holds it for writing sees only this host's changes meanwhile.
	Arrivals sync.RWMutex

	store  kv.Store
	origin *volume.Origin
	cache  *cache.Cache
	mirror *mirror.Mirror
	queue  *outbox.Queue
	tail   *recentlog.Tail
	// delivered has the operations that have left the queue for the log.
	delivered *recentlog.Delivered
	recent    recent
	overlay   *volume.Overlay
	// holders counts the pending entries that need each record of the overlay.
	holders map[volume.ID]int
	// epoch changes when the mirror jumps, which voids listings in flight.
	epoch uint64
	lost  losses
	right atomic.Int32
	ended atomic.Bool
}

// Open loads the view in store and pins its pending content. Damaged lists the
// keys that the store has lost, and tailSize is how many bytes of the log to keep.
func Open(store kv.Store, blocks *cache.Cache, origin *volume.Origin, damaged [][]byte, tailSize int64) (*View, error) {
	v := &View{store: store, origin: origin, cache: blocks, Observe: func([]Change) {}, Intact: func() error { return nil }}
	v.loadRight()
	var err error
	if v.mirror, err = mirror.Open(store); err != nil {
		return nil, err
	}
	if slices.ContainsFunc(damaged, mirror.Owns) {
		if err := v.mirror.Distrust(); err != nil {
			return nil, err
		}
	}
	if v.tail, err = recentlog.Open(store, tailSize); err != nil {
		return nil, err
	}
	// A host's own work matters more than the log, and a backup may be days old.
	if v.delivered, err = recentlog.OpenDelivered(store, 4*tailSize); err != nil {
		return nil, err
	}
	if v.recent, err = openRecent(store, v.mirror.Position().Seq); err != nil {
		return nil, err
	}
	if v.queue, err = outbox.Open(store, origin); err != nil {
		return nil, err
	}
	if v.queue.Len() == 0 {
		// It only saves space, so a full disk must not stop the mount.
		_ = v.mirror.Sweep()
	}
	for e := range v.queue.All() {
		v.pin(e, changed)
	}
	return v, v.predict()
}

// Mirror gives the committed records, for reading.
func (v *View) Mirror() *mirror.Mirror { return v.mirror }

// Tail gives the log's last entries, for reading. Any past the mirror's position do not count.
func (v *View) Tail() *recentlog.Tail { return v.tail }

// Delivered gives the last operations that the home has taken from this host, for reading.
func (v *View) Delivered() *recentlog.Delivered { return v.delivered }

// Queue gives the pending entries, for reading and for noting their progress.
func (v *View) Queue() *outbox.Queue { return v.queue }

// Records gives the records as they are shown, for reading.
func (v *View) Records() volume.Records { return v.overlay }

// Node returns a record, also a deleted one, or nil if it is not cached.
func (v *View) Node(id volume.ID) (*volume.Node, error) { return volume.Resolve(v.overlay, id) }

// Child returns the node that holds a name, or nil if none is cached.
func (v *View) Child(l volume.Link) (*volume.Node, error) {
	id, err := v.overlay.Child(l)
	if id.IsZero() {
		return nil, err
	}
	return v.overlay.Node(id)
}

// Listed reports whether all of a folder's names are known.
func (v *View) Listed(dir volume.ID) (bool, error) {
	if v.overlay.Has(dir) {
		if committed, err := v.mirror.Node(dir); committed == nil {
			return true, err
		}
	}
	return v.mirror.Listed(dir)
}

// Names returns a folder's known entries in order.
func (v *View) Names(dir volume.ID) ([]mirror.Name, error) {
	names, err := v.mirror.Names(dir, "", math.MaxInt)
	laid := v.overlay.Names(dir)
	names = slices.DeleteFunc(names, func(n mirror.Name) bool { return v.overlay.Has(n.ID) || !laid[n.Name].IsZero() })
	for name, id := range laid {
		names = append(names, mirror.Name{Name: name, ID: id})
	}
	if len(laid) > 0 {
		slices.SortFunc(names, func(a, b mirror.Name) int { return cmp.Compare(a.Name, b.Name) })
	}
	return names, err
}

// Path returns a node's path, and the first folder above it that is not cached, if any.
func (v *View) Path(n *volume.Node) (string, volume.ID) {
	path, missing, _ := volume.Path(v.overlay, n)
	return path, missing
}

// Ancestors returns dir and the cached folders above it, nearest first.
func (v *View) Ancestors(dir volume.ID) []*volume.Node {
	var chain []*volume.Node
	for n, _ := v.Node(dir); n != nil && len(chain) < 4096; n, _ = v.Node(n.Parent()) {
		if chain = append(chain, n); n.ID == volume.Root {
			break
		}
	}
	return chain
}

// Conflicts returns the nodes that wait for a decision.
func (v *View) Conflicts() ([]*volume.Node, error) {
	nodes, err := v.mirror.Conflicts()
	nodes = slices.DeleteFunc(nodes, func(n *volume.Node) bool { return v.overlay.Has(n.ID) })
	for _, id := range v.overlay.IDs() {
		if n, _ := v.overlay.Node(id); n.InConflict() {
			nodes = append(nodes, n)
		}
	}
	return nodes, err
}

// Disputing returns the nodes whose conflicts dispute a name, at a cost that does not grow with the other conflicts.
func (v *View) Disputing(l volume.Link) (nodes []*volume.Node, err error) {
	ids, err := v.mirror.Disputing(l)
	ids = append(slices.DeleteFunc(ids, v.overlay.Has), v.overlay.Disputes.Over(l)...)
	for i := 0; i < len(ids) && err == nil; i++ {
		var n *volume.Node
		if n, err = v.overlay.Node(ids[i]); n.InConflict() {
			nodes = append(nodes, n)
		}
	}
	return nodes, err
}

// An extent says how much of an entry's content to pin.
type extent int

const (
	// unsent is what is pinned already: whatever else a copy shares, the home has.
	unsent extent = iota
	// changed is all that differs from the base, for when pins cannot tell.
	changed
	whole
)

// pin keeps an entry's content in the cache.
func (v *View) pin(e *outbox.Entry, much extent) {
	for _, op := range e.Op.Steps() {
		base := op.Base.Content
		if much == whole || op.Kind == volume.OpCreate {
			base = content.Ref{}
		}
		for _, p := range content.Changed(op.New.Content, base, v.cache.Get) {
			if much == unsent && p.Ref != op.New.Content {
				if v.cache.PinAgain(p.Ref) {
					e.Blocks = append(e.Blocks, p)
				}
			} else if v.cache.Pin(p.Ref); p.Ref == op.New.Content || v.cache.Has(p.Ref) {
				e.Blocks = append(e.Blocks, p)
			} else {
				// The rest of a large file may never have been here.
				v.cache.Release(p.Ref)
			}
		}
	}
}

// Widen makes an entry's Blocks all of its content that the cache has.
func (v *View) Widen(e *outbox.Entry) {
	old := e.Blocks
	e.Blocks = nil
	v.pin(e, whole)
	v.Unpin(old)
}

// Unpin releases blocks that Do has handed back.
func (v *View) Unpin(blocks []content.Piece) {
	for _, p := range blocks {
		v.cache.Release(p.Ref)
	}
}
