package tree

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/draft"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// logEvery is how long a write may stay in memory alone. The manual promises five seconds.
const logEvery = 2 * time.Second

// A note is what a draft's file needs after a crash.
type note struct {
	// node is the record that the handle showed.
	node *volume.Node
	stamp
	whole             int64
	overwritten, torn bool
	// cutStamp and place belong to the cut, if the draft has one. Place is zero unless that was to be published.
	cutStamp stamp
	place    uint64
	// mark is nil unless the file is in a set.
	mark *volume.SetMark
	// The rest is not stored. A file that is unlinked, or whose creation stays, has no note.
	unlinked, fleeting bool
	stay               outbox.Stay
}

func (n note) encode() []byte {
	var w wire.Writer
	w.Bytes(volume.EncodeNodes(n.node))
	for _, s := range []stamp{n.stamp, n.cutStamp} {
		for _, at := range []volume.Time{s.mtime, s.ctime} {
			w.Int(at.Sec)
			w.Uint(uint64(at.Nsec))
		}
		w.Uint(s.edits)
	}
	w.Int(n.whole)
	w.Bool(n.overwritten)
	w.Bool(n.torn)
	w.Uint(n.place)
	if n.mark != nil {
		n.mark.Write(&w)
	}
	return w.Buf
}

func decodeNote(data []byte) (note, error) {
	r := wire.NewReader(data)
	readTime := func() volume.Time { return volume.Time{Sec: r.Int(), Nsec: uint32(r.UpTo(1e9 - 1))} }
	readStamp := func() stamp { return stamp{readTime(), readTime(), r.Uint()} }
	node, err := volume.DecodeNode(r.Bytes(len(data)))
	n := note{
		node: node, stamp: readStamp(), cutStamp: readStamp(),
		whole: r.Int(), overwritten: r.Bool(), torn: r.Bool(), place: r.Uint(),
	}
	if r.More() {
		n.mark = volume.ReadSetMark(r)
	}
	return n, cmp.Or(err, r.Close())
}

// describe returns the note and the path of a file as it stands. It needs the file's lock.
func (fs *files) describe(h *handle, f *openFile) (n note, path string, err error) {
	err = fs.tree.with(func(tx *view.Tx) error {
		n = note{stamp: f.stamp, whole: f.whole, overwritten: f.overwritten, torn: f.torn, unlinked: h.unlinked}
		n.mark, n.stay = f.set.mark, fs.stayOfSave(tx, h, f, f.edits)
		n.fleeting = n.stay == outbox.Process || n.stay == outbox.Look && f.set.blank
		if _, n.node, err = fs.tree.handles.get(tx, h.number); err == nil {
			path, _ = tx.Path(n.node)
		}
		return err
	})
	return n, path, err
}

// subject is describe for a draft that is about to be stored, which is of no use without its file's creation.
func (fs *files) subject(h *handle, f *openFile) (n note, path string, err error) {
	n, path, err = fs.describe(h, f)
	if err == nil && !n.unlinked && n.stay == outbox.Goes {
		err = fs.tree.view.Outbox.Save(n.node.ID, n.mark)
	}
	return n, path, err
}

func (fs *files) label(n note, path string, c *cut) draft.Label {
	if n.unlinked || n.fleeting {
		return draft.Label{}
	}
	if c != nil {
		n.cutStamp = c.stamp
	}
	if c != nil && c.place != nil {
		n.place = fs.tree.view.Outbox.NumberOf(c.place)
	}
	return draft.Label{Path: path, Note: n.encode()}
}

// log makes what has been written to a file survive the death of this process. It needs the file's lock.
func (fs *files) log(h *handle, f *openFile) error {
	n, path, err := fs.subject(h, f)
	if err == nil {
		err = fs.draftOf(h, f).Store(fs.label(n, path, f.cut))
	}
	if err == nil {
		f.logged = n.edits
	}
	return err
}

// logAll logs every file that has changed since it last was.
func (fs *files) logAll() error {
	return fs.each(func(h *handle, f *openFile) error {
		f.mu.Lock()
		defer f.mu.Unlock()
		fs.tree.handles.lock()
		changed := f.dirty && f.edits != f.logged
		fs.tree.handles.unlock()
		if !changed {
			return nil
		}
		return fs.log(h, f)
	})
}

// keepLogged logs writes soon after they are made. It also saves the closed files whose release met a full disk.
func (fs *files) keepLogged(ctx context.Context) {
	for edited := fs.edited.Next(); awaitClosed(ctx, edited) == nil && wake.Sleep(ctx, logEvery); {
		edited = fs.edited.Next()
		errClosed := fs.each(func(h *handle, f *openFile) error {
			if fs.isUnsettled(h, f) {
				return fs.settle(h, f)
			}
			return nil
		})
		if errors.Join(errClosed, fs.logAll()) != nil {
			fs.edited.Raise()
		}
	}
}

// isUnsettled holds for a closed file that nothing is on its way to publish as it stands.
func (fs *files) isUnsettled(h *handle, f *openFile) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	defer fs.tree.handles.lock()()
	inHand := f.torn && !h.unlinked || f.cut != nil && f.cut.place != nil && f.cut.edits == f.edits
	return f.opens == 0 && !inHand
}

// Recover takes up the writes that an earlier process had not given to the outbox. It publishes each
// whole version, and what was only appended to one. A half-overwritten file goes beside it, as a conflict.
// It comes before anything else uses the tree, and before anything is uploaded.
func (t *Tree) Recover(ctx context.Context) error {
	fs := t.files
	found, err := fs.drafts.Recover(ctx)
	notes := make([]note, len(found))
	for i := 0; i < len(found) && err == nil; i++ {
		if notes[i], err = decodeNote(found[i].Note); err != nil {
			err = fmt.Errorf("the unfinished writes to %q: %w", found[i].Path, kv.ErrDamaged)
		}
	}
	if err != nil {
		return err
	}
	// All places are kept again before anything is added behind them.
	cuts := make([]*cut, len(found))
	for i, d := range found {
		d.PinBase(notes[i].node.Content)
		if v := d.LastCut(); v != nil && !d.Damaged {
			cuts[i] = &cut{stamp: notes[i].cutStamp}
			if notes[i].place != 0 {
				cuts[i].place = t.view.Outbox.Reserve(notes[i].node.ID, notes[i].anchor(), d.Path, notes[i].place)
			}
			v.Release()
		} else if v != nil {
			v.Release()
			d.DropCut()
		}
	}
	for i, d := range found {
		notes[i].torn = notes[i].torn || d.Damaged
		fs.recover(d, notes[i], cuts[i])
	}
	return nil
}

func (fs *files) recover(found draft.Found, n note, c *cut) {
	h, f := fs.reopen(found.Draft, n)
	if c != nil && c.place == nil {
		c.place = fs.tree.view.Outbox.Reserve(n.node.ID, n.anchor(), found.Path, 0)
	}
	f.building.Lock()
	f.cut = c
	// SQLite mends a half-written database by itself, from the journal that it had synced before.
	halfDone := n.overwritten && !n.torn && (n.mark == nil || n.mark.Kind != volume.SQLite)
	if halfDone || n.torn {
		// The last whole version must not be mixed with what came after it.
		_ = fs.withCut(h, f, func(_ *volume.Node, v *draft.Version, c *cut) error {
			return fs.buildFromCache(h, f, v, c.stamp, true)
		})
	}
	if halfDone {
		fs.setAside(h, f)
	}
	f.building.Unlock()
	f.mu.Lock()
	if f.cut != nil && n.torn {
		fs.tend(h, f, true)
	}
	f.mu.Unlock()
	if fs.settle(h, f) != nil {
		fs.edited.Raise()
	}
}

// reopen gives a recovered draft a file that nobody has open.
func (fs *files) reopen(d *draft.Draft, n note) (h *handle, f *openFile) {
	t := fs.tree
	f = &openFile{draft: d, whole: n.whole, overwritten: n.overwritten, logged: n.edits}
	f.everWritable, f.dirty, f.size, f.stamp, f.torn = true, true, d.Size(), n.stamp, n.torn
	_ = t.with(func(tx *view.Tx) error {
		now, _ := tx.Node(n.node.ID)
		if now.Live() && now.Content == n.node.Content && tx.Fits(n.mark) && !t.handles.current(now.ID).isDirty() {
			h = t.handles.bind(now)
			h.lookups--
		} else {
			h = t.handles.add(handle{id: n.node.ID, content: n.node.Content, frozen: n.node})
		}
		h.file, h.opened, fs.open[h] = f, true, true
		fs.enlist(tx, h, n.node, n.mark)
		return nil
	})
	return h, f
}

// setAside makes a file's draft one that will be saved beside the file, as a conflict. A whole version
// that is not built yet goes on under the file's own name, as a copy. It needs f.building.
func (fs *files) setAside(h *handle, f *openFile) {
	t := fs.tree
	f.mu.Lock()
	defer f.mu.Unlock()
	n, path, err := fs.describe(h, f)
	if err != nil || f.draft == nil {
		return
	}
	t.handles.lock()
	if t.handles.current(h.id) == h {
		delete(t.handles.numbers, h.id)
		for _, l := range n.node.Names() {
			t.handles.invalidateName(l)
		}
	}
	h.frozen, f.torn, f.cutFirst = n.node.Clone(), false, true
	t.handles.unlock()
	if fs.copyCut(f, n, path) != nil {
		// The disk has no room for a copy. Building needs little, since the chunks can go straight to the home.
		fs.tend(h, f, true)
		return
	}
	defer t.handles.lock()()
	fs.estrange(h, f)
}

// copyCut moves a file's cut, if it has one, to a new file. It needs the file's lock.
func (fs *files) copyCut(f *openFile, n note, path string) error {
	v, c := f.draft.LastCut(), f.cut
	if v == nil {
		return nil
	}
	defer v.Release()
	if c.place == nil {
		c.place = fs.tree.view.Outbox.Reserve(n.node.ID, n.anchor(), path, 0)
	}
	n.stamp, n.whole, n.overwritten, n.torn = c.stamp, v.Size(), false, false
	whole, err := fs.drafts.Copy(v, fs.label(n, path, c))
	if err != nil {
		return err
	}
	f.draft.DropCut()
	f.cut = nil
	other, otherFile := fs.reopen(whole, n)
	otherFile.mu.Lock()
	defer otherFile.mu.Unlock()
	otherFile.cut = c
	fs.tend(other, otherFile, true)
	return nil
}

// estrange gives a frozen handle a base that no version has, which makes its next save a conflict. It needs the tree's lock.
func (fs *files) estrange(h *handle, f *openFile) {
	unheardOf := content.Ref{Size: content.MaxSize, Digest: content.Digest{1}}
	h.frozen.Version, f.cutFirst = volume.Version{Writer: fs.tree.author.NextID(), Content: unheardOf}, false
	fs.edited.Raise()
}

// HoldsBack reports whether some file has writes that cannot be saved until an earlier version of it has been built.
func (t *Tree) HoldsBack() bool {
	defer t.handles.lock()()
	for h := range t.files.open {
		if h.file.cutFirst {
			return true
		}
	}
	return false
}

// KeepTorn saves what is left of each torn file beside it, as a conflict.
func (t *Tree) KeepTorn() error {
	fs := t.files
	return fs.each(func(h *handle, f *openFile) error {
		if _, _, err := fs.unsaved(h, f); !errors.Is(err, errTorn) {
			return nil
		}
		f.building.Lock()
		fs.setAside(h, f)
		f.building.Unlock()
		return fs.settle(h, f)
	})
}
