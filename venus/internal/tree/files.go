package tree

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/custody/steward"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/store"
	"github.com/caravanfs/caravanfs/venus/internal/supply"
	"github.com/caravanfs/caravanfs/venus/internal/upload"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// An openFile is the state that all of a handle's descriptors share.
type openFile struct {
	// mu guards the draft. It is taken before the tree's lock, and is never held
	// while waiting for the network.
	mu    sync.Mutex
	draft *content.Draft
	pins  *draftPins
	// borrowed is pinned for the draft, which shares it with other files.
	borrowed []content.Ref
	ahead    supply.Reader
	order    readOrder
	// unexpected says that the planner wants to hear of the first read.
	unexpected atomic.Bool

	// The tree's lock guards the rest.
	opens, writers int
	everWritable   bool
	// priming is open while Prime hands the content out.
	priming chan struct{}
	// dirty says that there is something to save, which size and the times describe.
	dirty        bool
	size         int64
	mtime, ctime volume.Time
	// unconfirmed says that a strong close has something to wait for.
	unconfirmed bool
	// written counts the bytes written since the file was last published.
	written int64
	// orphans is cancelled content of a deleted file, pinned while it is open.
	orphans []content.Piece
}

// files takes open files' changes to the outbox.
type files struct {
	tree     *Tree
	cache    *cache.Cache
	store    *store.Store
	link     *remote.Link
	uploader *upload.Uploader
	steward  *steward.Steward
	metered  bool
	borrowed func(seq uint64)
	strong   atomic.Bool
	// buffered counts the bytes that drafts hold in memory.
	buffered atomic.Int64
	// turns orders the first uses of chunks.
	turns atomic.Uint64
	// open has the handles with a file, under the tree's lock. One whose save
	// failed stays after its release, to be tried again.
	open map[*handle]bool
}

// acquire counts one more open. It needs the tree's lock.
func (fs *files) acquire(h *handle, writer bool) *openFile {
	if h.file == nil {
		h.file, fs.open[h] = new(openFile), true
	}
	if h.file.opens++; writer {
		h.file.writers++
		h.file.everWritable, h.opened = true, true
	}
	return h.file
}

// find returns an open handle's file, or nil.
func (fs *files) find(node Handle) (*handle, *openFile) {
	defer fs.tree.handles.lock()()
	if h := fs.tree.handles.numbered(node); h != nil {
		return h, h.file
	}
	return nil, nil
}

// findWithRecord is find for a handle that must be open, and also returns the record that it shows.
func (fs *files) findWithRecord(node Handle) (h *handle, f *openFile, n *volume.Node, err error) {
	err = fs.tree.with(func(tx *view.Tx) error {
		h, n, err = fs.tree.handles.get(tx, node)
		if err != nil || h.file == nil {
			return orErrno(err, syscall.EBADF)
		}
		f = h.file
		return nil
	})
	return h, f, n, err
}

// withDraft runs change on a locked file's draft, and keeps count of its memory.
func (fs *files) withDraft(f *openFile, change func() error) error {
	before := f.draft.Buffered()
	err := change()
	fs.buffered.Add(int64(f.draft.Buffered() - before))
	return err
}

func (fs *files) closeDraft(f *openFile) {
	if f.draft != nil {
		fs.buffered.Add(-int64(f.draft.Buffered()))
		f.draft.Close()
		fs.unpin(f.borrowed)
		f.draft, f.pins, f.borrowed = nil, nil, nil
	}
}

// commit returns the content of a locked file.
func (fs *files) commit(h *handle, f *openFile) (ref content.Ref, err error) {
	if f.draft == nil {
		return h.content, nil
	}
	err = fs.withDraft(f, func() (err error) {
		ref, err = f.draft.Commit()
		return err
	})
	return ref, err
}

// save puts a file's changes in the outbox, and with publish lets them go.
func (fs *files) save(h *handle, f *openFile, publish bool) (err error) {
	t := fs.tree
	f.mu.Lock()
	defer f.mu.Unlock()
	t.handles.lock()
	changed := f.dirty && !h.unlinked
	t.handles.unlock()
	var ref content.Ref
	if changed {
		ref, err = fs.commit(h, f)
	}
	if err != nil || !changed && !publish {
		return err
	}
	return t.with(func(tx *view.Tx) error {
		if changed && !h.unlinked {
			if err := fs.record(tx, h, f, ref); err != nil {
				return err
			}
		}
		if !publish || h.unlinked {
			return nil
		}
		f.written = 0
		return tx.Publish(h.id)
	})
}

// record needs the file's lock too.
func (fs *files) record(tx *view.Tx, h *handle, f *openFile, ref content.Ref) error {
	t := fs.tree
	_, n, err := t.handles.get(tx, h.number)
	if err != nil {
		return err
	}
	op := t.author.Sign(volume.Op{
		Kind: volume.OpUpdate, Time: f.ctime, Set: volume.SetMtime, Outdated: h.frozen != nil,
		New: volume.Values{Attrs: volume.Attrs{Mtime: f.mtime}},
	}.On(n))
	if ref != h.content {
		op.Set, op.New.Content = op.Set|volume.SetContent, ref
	}
	done, err := tx.Do(op, outbox.WhenPublished)
	if err != nil && !errors.Is(err, syscall.ENOENT) {
		return err
	}
	if op.WritesContent() {
		h.content = ref
	}
	t.handles.catchUp()
	if done.Outcome != volume.Applied || h.frozen != nil {
		t.handles.observe(done.Changes)
	}
	if h.frozen != nil {
		h.frozen = h.frozen.Clone()
		h.frozen.Absorb(op)
	}
	t.files.cache.ReleaseAll(done.Orphans)
	f.dirty = false
	fs.closeDraft(f)
	return nil
}

// name gives a file that never had a name its first, and reports whether node was one.
func (fs *files) name(node Handle, to volume.Link) (bool, error) {
	t := fs.tree
	n, err := t.record(node)
	h, f := fs.find(node)
	if err != nil || f == nil || len(n.Links) > 0 {
		return false, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	ref, err := fs.commit(h, f)
	if err != nil {
		return true, err
	}
	return true, t.with(func(tx *view.Tx) error {
		op := t.author.Sign(volume.Op{Kind: volume.OpCreate, Node: h.id, To: to, New: n.Values()})
		op.New.Content, op.New.Mtime = ref, f.mtime
		if err := t.do(tx, op, outbox.AtOnce); err != nil {
			return err
		}
		h.content, h.frozen, h.unlinked, f.dirty = ref, nil, false, false
		t.handles.numbers[h.id] = h.number
		fs.closeDraft(f)
		return nil
	})
}

func (fs *files) saveHandle(node Handle) error {
	if h, f := fs.find(node); f != nil {
		return fs.save(h, f, false)
	}
	return nil
}

func (fs *files) saveNamed(l volume.Link) error {
	var node Handle
	err := fs.tree.with(func(tx *view.Tx) error {
		n, err := tx.Child(l)
		if n != nil {
			node = fs.tree.handles.numbers[n.ID]
		}
		return err
	})
	return cmp.Or(err, fs.saveHandle(node))
}

// settle publishes a file that has no writers, and forgets one that has no users.
func (fs *files) settle(h *handle, f *openFile) error {
	t := fs.tree
	t.handles.lock()
	publish, readOnly := f.writers == 0, !f.everWritable
	t.handles.unlock()
	if publish && !readOnly {
		if err := fs.save(h, f, true); err != nil {
			return err
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	defer t.handles.lock()()
	if publish && readOnly != f.everWritable && f.opens == 0 && h.file == f && (!f.dirty || h.unlinked) {
		fs.closeDraft(f)
		t.files.cache.ReleaseAll(f.orphans)
		h.file = nil
		delete(fs.open, h)
		t.handles.collect(h)
	}
	return nil
}

func (fs *files) each(do func(*handle, *openFile) error) (err error) {
	fs.tree.handles.lock()
	open := slices.Collect(maps.Keys(fs.open))
	fs.tree.handles.unlock()
	for _, h := range open {
		if _, f := fs.find(h.number); f != nil {
			err = errors.Join(err, do(h, f))
		}
	}
	return err
}

// SaveAll saves every open file as it stands, and with publish lets it go.
func (t *Tree) SaveAll(publish bool) error {
	return t.files.each(func(h *handle, f *openFile) error { return t.files.save(h, f, publish) })
}

// Unsaved is the work in open files that the outbox does not have yet.
type Unsaved struct {
	// Files counts the changed ones that have no entry there at all.
	Files int
	// Unsettled says that some open file may yet need content that only an earlier state has.
	Unsettled bool
	// Saved is the outbox at the same moment. Between them, it and Files count each change once.
	Saved outbox.Summary
}

// Unsaved looks at every open file.
func (t *Tree) Unsaved() (u Unsaved) {
	// No entry comes or goes while the view stands still.
	_ = t.with(func(*view.Tx) error {
		for h := range t.files.open {
			u.Unsettled = u.Unsettled || h.file.dirty || h.frozen != nil
			if h.file.dirty && !h.unlinked && !t.view.Outbox.Pending(h.id) {
				u.Files++
			}
		}
		u.Saved = t.view.Outbox.Summary()
		return nil
	})
	return u
}

// Buffered counts the written bytes that are still in memory.
func (t *Tree) Buffered() int64 { return t.files.buffered.Load() }

// retry saves the files whose release met a full disk.
func (fs *files) retry(ctx context.Context) {
	for wake.Sleep(ctx, 5*time.Second) {
		_ = fs.each(fs.settle)
	}
}

// Writing returns the handle of a node's present version if that has changes which are yet to be saved.
func (t *Tree) Writing(id volume.ID) (Handle, bool) {
	defer t.handles.lock()()
	return t.handles.numbers[id], t.handles.current(id).isDirty()
}
