// Package view is the tree that a mount shows: the committed records, with the
// predicted results of pending operations laid over them. It never waits for
// the network.
package view

import (
	"slices"
	"sync"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/feed"
	"github.com/caravanfs/caravanfs/venus/internal/mirror"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/view/recentlog"
)

// A View is safe for concurrent use. Whatever must see it stand still runs in With.
type View struct {
	*Access
	// Outbox has the pending work, under a lock of its own.
	Outbox *outbox.Outbox
	// Moved is raised when the pending work or the log position changes.
	Moved wake.Signal
	// Feed has the changes that whoever made them has not accounted for.
	Feed feed.Feed

	// arrivals is held for reading, before mu, while other hosts' work comes in.
	arrivals sync.RWMutex
	mu       sync.Mutex
	tx       Tx
}

// A Tx is a view that stands still. It may be used only during the call that it is passed to.
type Tx struct {
	*Access
	moved  *wake.Signal
	feed   *feed.Feed
	author *outbox.Author
	cache  *cache.Cache
	mirror *mirror.Mirror
	outbox *outbox.Outbox
	tail   *recentlog.Tail
	// delivered has the operations that have left the outbox for the log.
	delivered *recentlog.Delivered
	recent    recent
	overlay   *volume.Overlay
	// epoch changes when the mirror jumps, which voids listings in flight.
	epoch uint64
	lost  losses

	setList setList
}

// Options say what a view is made of.
type Options struct {
	Store  kv.Store
	Cache  *cache.Cache
	Author *outbox.Author
	// Damaged lists the keys that the store has lost.
	Damaged [][]byte
	// Intact says why the store can no longer be trusted with work, if so. It may be nil.
	Intact func() error
	// TailSize is how many bytes of the log to keep.
	TailSize int64
}

// Open loads the view in a store, with its outbox.
func Open(o Options) (*View, error) {
	v := &View{Access: loadAccess(o.Store, o.Intact)}
	v.tx = Tx{Access: v.Access, moved: &v.Moved, feed: &v.Feed, author: o.Author, cache: o.Cache}
	if err := v.tx.load(o); err != nil {
		return nil, err
	}
	v.Outbox = v.tx.outbox
	return v, v.tx.predict()
}

func (tx *Tx) load(o Options) (err error) {
	if tx.mirror, err = mirror.Open(o.Store); err != nil {
		return err
	}
	if slices.ContainsFunc(o.Damaged, mirror.Owns) {
		if err := tx.mirror.Distrust(); err != nil {
			return err
		}
	}
	if tx.tail, err = recentlog.Open(o.Store, o.TailSize); err != nil {
		return err
	}
	// A host's own work matters more than the log, and a backup may be days old.
	if tx.delivered, err = recentlog.OpenDelivered(o.Store, 4*o.TailSize); err != nil {
		return err
	}
	if tx.recent, err = openRecent(o.Store, tx.mirror.Position().Seq); err != nil {
		return err
	}
	if tx.outbox, err = outbox.Open(o.Store, o.Cache, o.Author, tx.moved); err != nil {
		return err
	}
	tx.setList.load(o.Store)
	if tx.outbox.Len() == 0 {
		// It only saves space, so a full disk must not stop the mount.
		_ = tx.mirror.Sweep()
	}
	return nil
}

// With runs use while nothing else reads or changes the view. It may not call the View itself, nor wait for the network.
func (v *View) With(use func(*Tx) error) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	return use(&v.tx)
}

// Read is With for a use that cannot fail.
func (v *View) Read(use func(*Tx)) {
	v.mu.Lock()
	defer v.mu.Unlock()
	use(&v.tx)
}

// Receive is With for bringing in other hosts' work.
func (v *View) Receive(use func(*Tx) error) error {
	v.arrivals.RLock()
	defer v.arrivals.RUnlock()
	return v.With(use)
}

// Alone runs steps while no other host's work comes in. They may use the view.
func (v *View) Alone(steps func()) {
	v.arrivals.Lock()
	defer v.arrivals.Unlock()
	steps()
}

// Position is the last log position applied, or zero before the first contact.
func (v *View) Position() (at volume.Position) {
	v.Read(func(tx *Tx) { at = tx.mirror.Position() })
	return at
}

// Node is Tx.Node by itself.
func (v *View) Node(id volume.ID) (n *volume.Node, err error) {
	v.Read(func(tx *Tx) { n, err = tx.Node(id) })
	return n, err
}

// Path is Tx.Path by itself.
func (v *View) Path(n *volume.Node) (path string, missing volume.ID) {
	v.Read(func(tx *Tx) { path, missing = tx.Path(n) })
	return path, missing
}
