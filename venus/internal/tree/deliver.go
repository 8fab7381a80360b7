package tree

import (
	"context"
	"path"
	"slices"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/conflicts"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// Deliver gives a draft its name, durably, and reports whether that made a
// conflict. Delivering the same version again makes no second one.
func (t *Tree) Deliver(ctx context.Context, d api.Delivery) (conflict bool, err error) {
	if err := volume.CheckName(d.Name); err != nil {
		return false, err
	}
	folder, err := t.lister.Resolve(ctx, path.Dir(d.Draft))
	if err != nil {
		return false, err
	}
	from, to := volume.Link{Dir: folder.ID, Name: path.Base(d.Draft)}, volume.Link{Dir: folder.ID, Name: d.Name}
	for _, link := range []volume.Link{from, to} {
		if _, err := t.lister.Lookup(ctx, link); err != nil {
			return false, err
		}
	}
	if err := t.files.saveNamed(ctx, from); err != nil {
		return false, err
	}
	err = t.with(func(tx *view.Tx) error {
		conflict, err = t.deliver(tx, d, from, to)
		return err
	})
	if err != nil {
		return false, err
	}
	if err := t.files.store.Sync(); err != nil {
		return false, err
	}
	return conflict, t.handles.drain(ctx)
}

func (t *Tree) deliver(tx *view.Tx, d api.Delivery, from, to volume.Link) (conflict bool, err error) {
	steps, conflict, err := t.deliverySteps(tx, d, from, to)
	if err != nil {
		return false, err
	}
	// As a group the steps escape POSIX's objection to a taken name.
	group := volume.Op{Kind: volume.OpGroup}
	for _, step := range steps {
		part := t.author.Sign(step)
		part.Host = conflicts.DeviceOf(part.Host)
		if part.Kind == volume.OpRemove && part.From == to {
			// Nobody knows any more who made the deletion, but it must not count as this host's side.
			part.ID, part.Host = volume.NewOrigin().Next(), ""
		}
		group.Parts = append(group.Parts, part)
	}
	outcome, err := tx.Announce(t.author.Sign(group))
	if err == nil && outcome == volume.Refused {
		return false, syscall.ESTALE
	}
	return conflict || outcome == volume.Conflicted, err
}

// deliverySteps also reports whether the conflict is there already.
func (t *Tree) deliverySteps(tx *view.Tx, d api.Delivery, from, to volume.Link) (steps []volume.Op, repeated bool, err error) {
	draft, err := tx.Child(from)
	if draft == nil || draft.Kind != volume.File || from == to {
		return nil, false, orErrno(err, syscall.EINVAL)
	}
	there, err := tx.Child(to)
	if err != nil {
		return nil, false, err
	}
	copies, err := tx.Disputing(to)
	if err != nil {
		return nil, false, err
	}
	rename := volume.Op{Kind: volume.OpRename, From: from, To: to}.On(draft)
	switch {
	case slices.ContainsFunc(append(copies, there), func(n *volume.Node) bool {
		return n.InConflict() && n.Kind == volume.File && n.Content == draft.Content
	}):
		return []volume.Op{volume.Op{Kind: volume.OpRemove, From: from}.On(draft)}, true, nil
	case there == nil && d.Existed:
		// The deletion is replayed as what it was: one that had not seen this version.
		deletion := volume.Op{Kind: volume.OpRemove, Node: draft.ID, From: to, Seen: &volume.Seen{Mode: draft.Mode}}
		return []volume.Op{rename, deletion}, false, nil
	case there != nil && t.isBaseOf(tx, d, there):
		rename.Other, rename.Follows = there.Sighting(), &volume.Sighting{Node: there.ID, Base: there.Version}
	}
	return []volume.Op{rename}, false, nil
}

// isBaseOf is false for a file that a program here is writing to.
func (t *Tree) isBaseOf(tx *view.Tx, d api.Delivery, n *volume.Node) bool {
	if t.handles.current(n.ID).isDirty() {
		return false
	}
	return n.Kind == volume.File && t.inodes.of(n.ID) == d.Inode && tx.Ctime(n).Time().Equal(d.Ctime)
}
