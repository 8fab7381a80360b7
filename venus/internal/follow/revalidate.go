package follow

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/caravanfs/caravanfs/internal/content"
	"github.com/caravanfs/caravanfs/internal/volume"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/venus/internal/mirror"
	"github.com/caravanfs/caravanfs/venus/internal/pending"
	"github.com/caravanfs/caravanfs/venus/internal/remote"
	"github.com/caravanfs/caravanfs/venus/internal/table"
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
	ordered, err := home.Ordered(ctx, head.Seq, f.sealed())
	if err != nil {
		return err
	}
	var offers []*pending.Entry
	if diverged {
		offers = f.offers(&d)
	}
	u := mirror.Update{Nodes: slices.Collect(maps.Values(d.nodes)), Forget: d.unknown, Listed: d.listed, Position: head, Revalidated: true}
	return f.View.Jump(u, offers, ordered)
}

// sealed returns the pending operations that the home may have ordered.
func (f *Follower) sealed() (ops []volume.ID) {
	f.View.Lock()
	defer f.View.Unlock()
	for e := range f.View.Queue().All() {
		if e.Sealed {
			ops = append(ops, e.Op.ID)
		}
	}
	return ops
}

func (f *Follower) cachedAfter(after volume.ID) (ids []volume.ID, fingerprints []uint64, err error) {
	f.View.Lock()
	defer f.View.Unlock()
	ids, err = f.View.Mirror().IDs(table.Nodes, after, 16<<10)
	for i := 0; i < len(ids) && err == nil; i++ {
		var n *volume.Node
		if n, err = f.View.Mirror().Node(ids[i]); n != nil {
			fingerprints = append(fingerprints, n.Fingerprint())
		}
	}
	return ids, fingerprints, err
}

func (f *Follower) listedAmong(nodes map[volume.ID]*volume.Node) (dirs []volume.ID) {
	f.View.Lock()
	defer f.View.Unlock()
	for id, n := range nodes {
		if listed, err := f.View.Mirror().Listed(id); (listed || err != nil) && n.Entries > 0 {
			dirs = append(dirs, id)
		}
	}
	return dirs
}

// offers returns operations that give the home again what the mirror has and it has not.
func (f *Follower) offers(d *difference) []*pending.Entry {
	f.View.Lock()
	defer f.View.Unlock()
	var offers []*pending.Entry
	for _, id := range slices.Concat(d.unknown, slices.Collect(maps.Keys(d.nodes))) {
		held, _ := f.View.Mirror().Node(id)
		theirs := d.nodes[id]
		if len(held.Names()) == 0 || id.ReadOnly() || theirs != nil && (held.Kind != volume.File || theirs.Content == held.Content && theirs.Live()) {
			continue
		}
		if !f.Cache.HasAll(held.Content) {
			path, _, _ := volume.Path(f.View.Mirror(), held)
			f.Logger.Error("the restored server lacks this version, and this host cannot give it back", "path", path)
			continue
		}
		// The restore may also have taken away the right with which this host wrote. Its work then waits for that.
		if f.View.Right() < rpc.MayWrite && !f.Wrote(held.Writer) {
			continue
		}
		var base *volume.Version
		if theirs != nil {
			// A base that no version has makes it a conflict: nobody knows which is wanted.
			base = &volume.Version{Content: content.Ref{Size: content.MaxSize, Digest: content.Digest{1}}}
		}
		offers = append(offers, pending.Offer(f.View.Mirror(), held, base, f.Author))
	}
	// A folder's path sorts before those inside it.
	slices.SortFunc(offers, func(a, b *pending.Entry) int { return cmp.Compare(a.Path, b.Path) })
	return offers
}
