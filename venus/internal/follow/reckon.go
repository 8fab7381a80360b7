package follow

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A home has diverged when it is not the one that this cache followed: it has been restored, or
// the earlier one was a restored copy. It is offered what it lacks, in two ways. What this host
// delivered goes again as the operations that it was. Of other hosts' work the cache has only the
// result, so it offers the versions that it holds. The home applies each once, whoever offers it.

// reckon works out those offers.
func (f *Follower) reckon(ctx context.Context, home remote.Home, head uint64, d *difference) (view.Reckoning, error) {
	r := &reckoner{
		Follower: f, difference: d, ordered: map[volume.ID]bool{}, held: map[volume.ID]*volume.Node{},
		absent: map[volume.ID]bool{},
	}
	var ids []volume.ID
	f.View.Read(func(tx *view.Tx) { ids = r.gather(tx) })
	ordered, err := home.Ordered(ctx, head, ids)
	if err != nil {
		return view.Reckoning{}, err
	}
	for _, result := range ordered {
		r.ordered[result.Op] = true
		// Pending work has its own results.
		r.Ordered = append(r.Ordered, volume.Result{Op: result.Op, Outcome: volume.Adjusted})
	}
	f.View.Read(func(tx *view.Tx) {
		r.Ordered = slices.DeleteFunc(r.Ordered, func(result volume.Result) bool {
			return f.View.Outbox.Find(result.Op) != nil
		})
		r.committed = tx.Mirror()
		r.replay()
		r.offerVersions()
	})
	if len(r.Offers) > 0 {
		f.Logger.Warn("the server lacks work that it once had, as after a restore; offering that again", "changes", len(r.Offers))
	}
	return r.Reckoning, nil
}

type reckoner struct {
	*Follower
	*difference
	view.Reckoning
	delivered []*volume.Op
	committed volume.Records
	// held has the mirror's records whose version the home may lack, until they are dealt with.
	held map[volume.ID]*volume.Node
	// ordered has the operations and versions that the home has had, or is being offered.
	ordered map[volume.ID]bool
	// absent has the nodes that the home does not have, and that no replayed operation has made.
	absent map[volume.ID]bool
}

// gather returns the operations to ask the home about.
func (r *reckoner) gather(tx *view.Tx) (ids []volume.ID) {
	r.delivered = tx.Delivered().All()
	for _, op := range r.delivered {
		ids = append(ids, op.ID)
		if makesVersion(op) && op.Mark() != op.ID {
			ids = append(ids, op.Mark())
		}
	}
	for _, id := range slices.Concat(r.unknown, slices.Collect(maps.Keys(r.nodes))) {
		held, _ := tx.Mirror().Node(id)
		theirs := r.nodes[id]
		r.absent[id] = theirs == nil
		agree := theirs != nil && held != nil && (held.Kind != volume.File || theirs.Content == held.Content && theirs.Live())
		if len(held.Names()) > 0 && !id.ReadOnly() && !agree {
			r.held[id], ids = held, append(ids, held.Writer)
		}
	}
	noted, _ := tx.Rejections()
	for _, note := range noted {
		if note.Lost {
			ids = append(ids, note.Op)
		}
	}
	return ids
}

func makesVersion(op *volume.Op) bool { return op.Kind == volume.OpCreate || op.WritesContent() }

// replay offers the delivered operations that the home lacks.
func (r *reckoner) replay() {
	lacking := slices.DeleteFunc(r.delivered, func(op *volume.Op) bool {
		return r.ordered[op.ID] || makesVersion(op) && r.ordered[op.Mark()] || op.Node.ReadOnly()
	})
	r.replaceEvicted(lacking)
	for _, op := range lacking {
		if slices.ContainsFunc(op.Steps(), r.cannotReplay) {
			r.absent[op.Node] = r.absent[op.Node] || op.Kind == volume.OpCreate
			continue
		}
		for _, step := range op.Steps() {
			r.offerFolder(step.To.Dir)
			r.ordered[step.Mark()] = true
			if step.Kind == volume.OpCreate {
				delete(r.absent, step.Node)
			}
		}
		r.Offers = append(r.Offers, outbox.Replay(r.committed, op))
	}
}

// cannotReplay holds for a step that lacks its content or its node. What came of it is offered as a version instead.
func (r *reckoner) cannotReplay(step *volume.Op) bool {
	return !r.Cache.HasAll(step.New.Content) || step.Kind != volume.OpCreate && r.absent[step.Node] ||
		step.Kind == volume.OpExchange && r.absent[step.Other.Node]
}

// replaceEvicted gives a write whose content has left the cache that of the file's
// next write, or none if the file is then deleted. The operations after it rest on it.
func (r *reckoner) replaceEvicted(ops []*volume.Op) {
	next := map[volume.ID]content.Ref{}
	for _, op := range slices.Backward(ops) {
		later, superseded := next[op.Node]
		switch {
		case op.Kind == volume.OpRemove && !op.Linked:
			next[op.Node] = content.Ref{}
		case op.Kind == volume.OpRename && !op.Other.Node.IsZero() && !op.Other.Linked:
			next[op.Other.Node] = content.Ref{}
		case !op.WritesContent():
		case r.Cache.HasAll(op.New.Content):
			next[op.Node] = op.New.Content
		case superseded:
			op.New.Content = later
		}
	}
}

// offerFolder offers a folder that another host made, and those above it, before what is to go in it.
func (r *reckoner) offerFolder(id volume.ID) {
	folder := r.held[id]
	if folder == nil || !r.absent[id] {
		return
	}
	delete(r.held, id)
	r.offerFolder(folder.Parent())
	r.offer(folder)
}

func (r *reckoner) offerVersions() {
	first := len(r.Offers)
	for _, n := range r.held {
		r.offer(n)
	}
	// A folder's path sorts before those inside it.
	slices.SortFunc(r.Offers[first:], func(a, b outbox.Work) int { return cmp.Compare(a.Path, b.Path) })
}

func (r *reckoner) offer(n *volume.Node) {
	switch {
	case r.ordered[n.Writer]:
	case !r.Cache.HasAll(n.Content) || !r.Author.Wrote(n.Writer) && !r.mayShare(n.Content):
		path, _, _ := volume.Path(r.committed, n)
		r.Lost = append(r.Lost, view.Rejection{
			Op: n.Writer, Node: n.ID, Kind: volume.OpUpdate, Path: path, Time: n.Mtime, Lost: true,
		})
	case r.View.Right() < access.MayWrite && !r.Author.Wrote(n.Writer):
		// The restore may have taken away the right with which this host wrote. Only its own work waits for that.
	case r.absent[n.ID]:
		r.Offers = append(r.Offers, outbox.Offer(r.committed, n, nil, r.Author.Author))
	default:
		// A base that no version has makes it a conflict: nobody knows which is wanted.
		unknown := &volume.Version{Content: content.Ref{Size: content.MaxSize, Digest: content.Digest{1}}}
		r.Offers = append(r.Offers, outbox.Offer(r.committed, n, unknown, r.Author.Author))
	}
}

// mayShare is false for a file that only a device has supplied. Another user may merely have named its hash.
func (r *reckoner) mayShare(file content.Ref) bool {
	return !slices.ContainsFunc(content.Changed(file, content.Ref{}, r.Cache.Get), func(p content.Piece) bool {
		return !r.Cache.Shareable(p.Ref)
	})
}
