package tree

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/draft"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A file's writes gather in a draft. Saving builds that into content and gives the outbox an operation, at once if the
// cache has all that this takes. Otherwise, and for an fsync, the draft is cut: the version is logged as it was
// written, a place is kept for it in the outbox, and it is built in the background.

// A cut is a whole version that waits to be built.
type cut struct {
	stamp
	// place is nil while the version is not to be published.
	place *outbox.Place
	// due is when to build it.
	due time.Time
}

var errTorn = errors.New("a write through a memory mapping was lost for lack of room in the cache, so the file " +
	"is not published; write it anew or delete it, or keep what is left with cfs check --repair")

// noteEdit needs the tree's lock.
func (fs *files) noteEdit(f *openFile) {
	now := fs.tree.author.Now()
	f.dirty, f.unconfirmed, f.stamp = true, true, stamp{now, now, f.edits + 1}
	fs.edited.Raise()
}

// draftOf needs the file's lock.
func (fs *files) draftOf(h *handle, f *openFile) *draft.Draft {
	if f.draft == nil {
		f.draft, f.whole, f.overwritten = fs.drafts.New(h.content), h.content.Size, false
	}
	return f.draft
}

// unsaved reports whether a file has changes that are to go to the outbox, and returns their stamp.
func (fs *files) unsaved(h *handle, f *openFile) (s stamp, changed bool, err error) {
	defer fs.tree.handles.lock()()
	if f.torn && !h.unlinked {
		return s, false, errTorn
	} else if f.cutFirst && f.writers > 0 {
		return s, false, syscall.ENOSPC
	}
	return f.stamp, f.dirty && !h.unlinked && !f.cutFirst, nil
}

// save makes a file's changes survive the death of this process as a whole version, and with publish lets them go.
func (fs *files) save(h *handle, f *openFile, publish bool) error {
	if f.building.TryLock() {
		err := fs.buildPresent(h, f, publish)
		f.building.Unlock()
		if err == nil || errors.Is(err, errTorn) {
			return err
		}
	}
	return fs.cutPresent(h, f, publish, false)
}

// buildPresent is save for a draft that is cheap to build from the cache alone. It needs f.building.
func (fs *files) buildPresent(h *handle, f *openFile, publish bool) error {
	f.mu.Lock()
	s, changed, err := fs.unsaved(h, f)
	var v *draft.Version
	if changed {
		if f.cut != nil && f.cut.place != nil && f.cut.edits != s.edits {
			// This version is newer than the one for which the place was kept.
			fs.tree.view.Outbox.Postpone(f.cut.place)
		}
		v, f.builtUpTo = fs.draftOf(h, f).Freeze(), fs.tree.view.Outbox.Mark()
		defer v.Release()
	}
	f.mu.Unlock()
	if changed {
		return fs.buildFromCache(h, f, v, s, publish)
	} else if err != nil || !publish {
		return err
	}
	return fs.publish(h, f)
}

func (fs *files) publish(h *handle, f *openFile) error {
	return fs.tree.with(func(tx *view.Tx) error {
		if h.unlinked {
			return nil
		}
		f.written = 0
		return tx.Publish(h.id)
	})
}

// cutPresent is save that builds nothing yet. With paced, a file that is cut again and again is built less often.
func (fs *files) cutPresent(h *handle, f *openFile, publish, paced bool) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	s, changed, err := fs.unsaved(h, f)
	if !changed && err == nil && publish {
		return fs.publish(h, f)
	} else if !changed {
		return err
	}
	old, c := f.cut, &cut{stamp: s, due: time.Now()}
	if paced {
		c.due = dueAfter(f.published)
	}
	if old != nil && old.place != nil {
		c.place = old.place
		if old.due.Before(c.due) {
			c.due = old.due
		}
	}
	if old == nil || old.edits != s.edits || publish && c.place == nil {
		if err := fs.logCut(h, f, c, publish); err != nil {
			return err
		}
	}
	f.cut = c
	if c.place != nil {
		fs.tend(h, f, !paced)
	}
	return nil
}

// retimeCut saves a time that has just been set on a whole version which is not built yet.
func (fs *files) retimeCut(node Handle) error {
	h, f := fs.find(node)
	if f == nil {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	s, changed, _ := fs.unsaved(h, f)
	if !changed || f.cut == nil || f.cut.edits+1 != s.edits {
		return nil
	}
	c := &cut{stamp: s, place: f.cut.place, due: f.cut.due}
	n, path, err := fs.subject(h, f)
	if err == nil {
		err = f.draft.Cut(fs.label(n, path, c))
	}
	if err != nil {
		return err
	}
	f.cut, f.logged = c, c.edits
	return nil
}

// logCut needs the file's lock.
func (fs *files) logCut(h *handle, f *openFile, c *cut, publish bool) error {
	box, d, fresh := fs.tree.view.Outbox, fs.draftOf(h, f), c.place == nil
	n, path, err := fs.subject(h, f)
	if err != nil {
		return err
	}
	if !fresh {
		box.Postpone(c.place)
	} else if publish {
		c.place = box.Reserve(n.node.ID, n.anchor(), path, 0)
	}
	n.overwritten, n.whole = false, d.Size()
	if err := d.Cut(fs.label(n, path, c)); err != nil {
		if fresh {
			box.Cancel(c.place)
		}
		return err
	}
	f.whole, f.overwritten, f.logged = n.whole, false, c.edits
	return nil
}

// dropCut needs the file's lock.
func (fs *files) dropCut(f *openFile) {
	if f.cut != nil {
		fs.tree.view.Outbox.Cancel(f.cut.place)
		f.cut = nil
	}
}

// record gives the outbox a version that has been built, and makes it the base of the edits since. It needs f.building.
func (fs *files) record(h *handle, f *openFile, built *draft.Built, s stamp, publish bool) error {
	t, box := fs.tree, fs.tree.view.Outbox
	f.mu.Lock()
	defer f.mu.Unlock()
	n, path, err := fs.describe(h, f)
	if err != nil || f.draft == nil || n.unlinked {
		return err
	}
	op := t.author.Sign(volume.Op{
		Kind: volume.OpUpdate, Time: s.ctime, Set: volume.SetMtime, New: volume.Values{Attrs: volume.Attrs{Mtime: s.mtime}},
	})
	if built.Ref != h.content {
		op.Set, op.New.Content = op.Set|volume.SetContent, built.Ref
	}
	add, later := outbox.Addition{When: outbox.WhenPublished}, (*cut)(nil)
	if f.cut != nil {
		add.Place = f.cut.place
		if f.cut.edits > s.edits {
			later = &cut{stamp: f.cut.stamp, due: dueAfter(time.Now())}
		}
	}
	if later != nil && add.Place != nil {
		add.Place, later.place = box.Split(f.cut.place, f.builtUpTo)
	}
	var label draft.Label
	if n.edits != s.edits || n.torn {
		n.node = n.node.Clone()
		n.node.Absorb(op)
		label = fs.label(n, path, later)
	}
	finished := false
	err = f.draft.Rebase(built, label, func(b *kv.Batch) error {
		add.Also = b
		return t.with(func(tx *view.Tx) error {
			op.In, add.Stay = f.set.mark, fs.stayOfSave(tx, h, f, s.edits)
			err := fs.update(tx, h, op, add)
			finished = err == nil && f.edits == n.edits && label.Note == nil
			f.dirty = f.dirty && !finished
			if err == nil && f.cutFirst {
				fs.estrange(h, f)
			}
			return err
		})
	})
	if err != nil {
		if later != nil && later.place != nil {
			box.Rejoin(add.Place, later.place)
		}
		return err
	}
	// Until the version is published, its place is all that holds back later work and a sync.
	defer box.Cancel(add.Place)
	f.cut, f.logged = later, n.edits
	if later == nil && label.Note != nil && built.Size != f.whole {
		// Which of the edits since have overwritten this version is not known, so a crash keeps both.
		f.whole, f.overwritten = built.Size, f.overwritten || built.Size > f.whole
	}
	if finished {
		fs.closeDraft(f)
	}
	if publish || add.Place != nil {
		return fs.publish(h, f)
	}
	return nil
}

// update adds a change of a file's content through its handle.
func (fs *files) update(tx *view.Tx, h *handle, change *volume.Op, add outbox.Addition) error {
	t := fs.tree
	_, n, err := t.handles.get(tx, h.number)
	if err != nil {
		return err
	} else if h.unlinked {
		return errDeleted
	}
	change.Outdated = h.frozen != nil
	add.Op = new(change.On(n))
	done, err := tx.Add(add)
	if errors.Is(err, syscall.ENOENT) || err == nil && done.Outcome == volume.Refused {
		// Only the time was to change, and the file is gone.
		err = fs.store.Write(add.Also)
	}
	if err != nil {
		return err
	}
	if change.WritesContent() {
		h.content = change.New.Content
	}
	t.handles.catchUp()
	if done.Outcome != volume.Applied || h.frozen != nil {
		t.handles.observe(done.Changes)
	}
	if h.frozen != nil {
		h.frozen = h.frozen.Clone()
		h.frozen.Absorb(add.Op)
	} else if h.file.set.mark != nil {
		_, h.file.set.last, _ = t.handles.get(tx, h.number)
	}
	fs.cache.ReleaseAll(done.Orphans)
	return nil
}

var errDeleted = errors.New("the file has been deleted meanwhile")

// name gives a file that never had a name its first, and reports whether node was one.
func (fs *files) name(node Handle, to volume.Link) (bool, error) {
	t := fs.tree
	n, err := t.record(node)
	h, f := fs.find(node)
	if err != nil || f == nil || len(n.Links) > 0 {
		return false, err
	}
	err = t.with(func(tx *view.Tx) error {
		op := t.author.Sign(volume.Op{Kind: volume.OpCreate, Node: h.id, To: to, New: n.Values()})
		if err := t.do(tx, outbox.Addition{Op: op, When: outbox.WhenSaved}); err != nil {
			return err
		}
		h.frozen, h.unlinked, t.handles.numbers[h.id] = nil, false, h.number
		return nil
	})
	if err != nil {
		return true, err
	}
	return true, fs.save(h, f, true)
}

// saveHandle is for a file that is about to get another name, which publishes it.
func (fs *files) saveHandle(node Handle) error {
	if h, f := fs.find(node); f != nil {
		return fs.save(h, f, true)
	}
	return nil
}

func (fs *files) saveNamed(ctx context.Context, l volume.Link) error {
	var (
		node     Handle
		fleeting bool
	)
	err := fs.tree.with(func(tx *view.Tx) error {
		n, err := tx.Child(l)
		if n != nil {
			node, fleeting = fs.tree.handles.numbers[n.ID], fs.tree.view.Outbox.StayOf(n.ID) == outbox.Process
		}
		return err
	})
	if err = cmp.Or(err, fs.saveHandle(node)); errors.Is(err, errTorn) {
		return syscall.EIO
	}
	if h, f := fs.find(node); err == nil && fleeting && f != nil {
		// The cut of a lock file would not outlast a crash, and its new name will.
		return fs.buildCut(ctx, h, f)
	}
	return err
}

// dropDeleted gives up the unbuilt versions of files that this host has deleted, so that no crash brings them back.
func (fs *files) dropDeleted() {
	fs.tree.handles.lock()
	deleted := fs.deleted
	fs.deleted = nil
	fs.tree.handles.unlock()
	for _, h := range deleted {
		_, f := fs.find(h.number)
		if f == nil {
			continue
		}
		f.mu.Lock()
		fs.dropCut(f)
		if f.draft != nil {
			f.draft.Disown()
		}
		f.mu.Unlock()
		fs.forget(h, f, true)
	}
}

// SaveAll saves every open file as it stands, and with publish lets it go. It passes over those that are torn.
func (t *Tree) SaveAll(publish bool) error {
	return t.files.each(func(h *handle, f *openFile) error {
		if err := t.files.save(h, f, publish); !errors.Is(err, errTorn) {
			return err
		}
		return nil
	})
}

// Torn says of each file that has lost a write why it is not published.
func (t *Tree) Torn() (paths []string, why error) {
	_ = t.with(func(tx *view.Tx) error {
		for h := range t.files.open {
			if _, n, err := t.handles.get(tx, h.number); err == nil && h.file.torn && !h.unlinked {
				at, _ := tx.Path(n)
				paths = append(paths, at)
			}
		}
		return nil
	})
	if len(paths) == 0 {
		return nil, nil
	}
	slices.Sort(paths)
	return paths, fmt.Errorf("%s: %w", paths[0], errTorn)
}
