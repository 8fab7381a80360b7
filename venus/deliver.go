package venus

import (
	"context"
	"fmt"
	"path"
	"slices"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/conflicts"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A Delivery brings in a version of a file that was edited outside any mount.
type Delivery struct {
	// Draft is the path of a file that holds the version, and Name is the name
	// in the same folder that it is meant for.
	Draft, Name string
	// Inode and Ctime describe the file that the edit was based on, if the
	// caller has found that under Name. Only that file is replaced.
	Inode uint64
	Ctime time.Time
	// Existed says that the edit was based on a file, so that a free Name means
	// that someone has deleted it.
	Existed bool
}

// Identity names the volume whatever address it is reached at, so that edits
// are not delivered to another.
func (v *Venus) Identity() string {
	if v.options.VA != "" {
		return "va/" + v.options.VAKey.Fingerprint()
	}
	return fmt.Sprintf("%x/%s", []byte(v.options.Key.Server), v.options.Volume)
}

// Deliver gives a draft its name, durably, and reports whether that made a
// conflict. Delivering the same version again makes no second one.
func (v *Venus) Deliver(ctx context.Context, d Delivery) (conflict bool, err error) {
	if err := volume.CheckName(d.Name); err != nil {
		return false, err
	}
	folder, err := v.lister.Resolve(ctx, path.Dir(d.Draft))
	if err != nil {
		return false, err
	}
	from, to := volume.Link{Dir: folder.ID, Name: path.Base(d.Draft)}, volume.Link{Dir: folder.ID, Name: d.Name}
	for _, link := range []volume.Link{from, to} {
		if _, err := v.lister.Lookup(ctx, link); err != nil {
			return false, err
		}
	}
	if err := v.tree.files.saveNamed(from); err != nil {
		return false, err
	}
	if conflict, err = v.deliver(d, from, to); err != nil {
		return false, err
	}
	if err := v.store.Sync(); err != nil {
		return false, err
	}
	return conflict, v.tree.handles.drain(ctx)
}

func (v *Venus) deliver(d Delivery, from, to volume.Link) (conflict bool, err error) {
	v.view.Lock()
	defer v.view.Unlock()
	steps, conflict, err := v.deliverySteps(d, from, to)
	if err != nil {
		return false, err
	}
	// As a group the steps escape POSIX's objection to a taken name.
	group := volume.Op{Kind: volume.OpGroup}
	for _, step := range steps {
		part := v.author.sign(step)
		part.Host = conflicts.DeviceOf(part.Host)
		if part.Kind == volume.OpRemove && part.From == to {
			// Nobody knows any more who made the deletion, but it must not count as this host's side.
			part.ID, part.Host = volume.NewOrigin().Next(), ""
		}
		group.Parts = append(group.Parts, part)
	}
	done, err := v.view.Do(v.author.sign(group), view.Free)
	if err == nil && done.Outcome == volume.Refused {
		return false, syscall.ESTALE
	}
	v.tree.handles.observe(done.Changes)
	return conflict || done.Outcome == volume.Conflicted, err
}

// deliverySteps also reports whether the conflict is there already. It needs the view's lock.
func (v *Venus) deliverySteps(d Delivery, from, to volume.Link) (steps []volume.Op, repeated bool, err error) {
	draft, err := v.view.Child(from)
	if draft == nil || draft.Kind != volume.File || from == to {
		return nil, false, orErrno(err, syscall.EINVAL)
	}
	there, err := v.view.Child(to)
	if err != nil {
		return nil, false, err
	}
	copies, err := v.view.Disputing(to)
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
	case there != nil && v.isBaseOf(d, there):
		rename.Other, rename.Follows = there.Sighting(), &volume.Sighting{Node: there.ID, Base: there.Version}
	}
	return []volume.Op{rename}, false, nil
}

// isBaseOf is false for a file that a program here is writing to.
func (v *Venus) isBaseOf(d Delivery, n *volume.Node) bool {
	if h := v.tree.handles.current(n.ID); h != nil && h.file != nil && h.file.dirty {
		return false
	}
	return n.Kind == volume.File && v.tree.inodes.of(n.ID) == d.Inode && v.view.Ctime(n).Time().Equal(d.Ctime)
}
