package follow

import (
	"context"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/mirror"
	"github.com/caravanfs/caravanfs/venus/internal/table"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A difference is how the home at its head differs from the mirror.
type difference struct {
	mu      sync.Mutex
	nodes   map[volume.ID]*volume.Node
	unknown []volume.ID
	listed  []volume.ID
}

func (d *difference) take(page remote.Page) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, n := range page.Nodes {
		d.nodes[n.ID] = n
	}
	d.unknown, d.listed = append(d.unknown, page.Unknown...), append(d.listed, page.Listed...)
	return nil
}

// revalidate brings the mirror to the head in one step, by asking about every
// record in it. A home that diverged is offered what it may have lost.
func (f *Follower) revalidate(ctx context.Context, home remote.Home, g remote.Greeting, diverged bool) error {
	f.jumping.Lock()
	defer f.jumping.Unlock()
	head, d := g.Head, difference{nodes: map[volume.ID]*volume.Node{volume.Root: g.Root}}
	for after := (volume.ID{}); ; {
		ids, fingerprints, err := f.cachedAfter(after)
		if err != nil {
			return err
		}
		if len(ids) == 0 {
			break
		}
		if err := home.Validate(ctx, head.Seq, ids, fingerprints, false, d.take); err != nil {
			return err
		}
		after = ids[len(ids)-1]
	}
	var listings errgroup.Group
	listings.SetLimit(32)
	for _, dir := range f.listedAmong(d.nodes) {
		listings.Go(func() error { return home.List(ctx, head.Seq, remote.Listing{Folders: []volume.ID{dir}}, d.take) })
	}
	if err := listings.Wait(); err != nil {
		return err
	}
	var again view.Reckoning
	ordered, err := home.Ordered(ctx, head.Seq, f.sealed())
	if err == nil && diverged {
		again, err = f.reckon(ctx, home, head.Seq, &d)
	}
	if err != nil {
		return err
	}
	again.Ordered = append(again.Ordered, ordered...)
	u := mirror.Update{Nodes: slices.Collect(maps.Values(d.nodes)), Forget: d.unknown, Listed: d.listed, Position: head, Revalidated: true}
	return f.View.Jump(u, again)
}

// sealed returns the pending operations that the home may have ordered.
func (f *Follower) sealed() (ops []volume.ID) {
	for _, e := range f.View.Outbox.Sealed() {
		ops = append(ops, e.Op().ID)
	}
	return ops
}

func (f *Follower) cachedAfter(after volume.ID) (ids []volume.ID, fingerprints []uint64, err error) {
	f.View.Read(func(tx *view.Tx) {
		ids, err = tx.Mirror().IDs(table.Nodes, after, 16<<10)
		for i := 0; i < len(ids) && err == nil; i++ {
			var n *volume.Node
			if n, err = tx.Mirror().Node(ids[i]); n != nil {
				fingerprints = append(fingerprints, n.Fingerprint())
			}
		}
	})
	return ids, fingerprints, err
}

func (f *Follower) listedAmong(nodes map[volume.ID]*volume.Node) (dirs []volume.ID) {
	f.View.Read(func(tx *view.Tx) {
		for id, n := range nodes {
			if listed, err := tx.Mirror().Listed(id); (listed || err != nil) && n.Entries > 0 {
				dirs = append(dirs, id)
			}
		}
	})
	return dirs
}
