package venus

import (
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
	"github.com/caravanfs/caravanfs/venus/internal/store"
	"github.com/caravanfs/caravanfs/venus/internal/upload"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// An openFile is the state that all of a handle's descriptors share.
type openFile struct {
	// mu guards the draft. It is taken before the view's lock, and is never held
	// while waiting for the network.
	mu     sync.Mutex
	draft  *content.Draft
	keeper *keeper
	// borrowed is pinned for the draft, which shares it with other files.
	borrowed []content.Ref
	ahead    readAhead
	order    readOrder
	// unexpected says that the planner wants to hear of the first read.
	unexpected atomic.Bool

	// The view's lock guards the rest.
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

// files takes open files' changes to the pending log.
type files struct {
	tree     *Tree
	cache    *cache.Cache
	store    *store.Store
	link     *remote.Link
	uploader *upload.Uploader
	steward  *steward.Steward
	metered  bool
	strong   atomic.Bool
	// buffered counts the bytes that drafts hold in memory.
	buffered atomic.Int64
	// turns orders the first uses of chunks.
	turns atomic.Uint64
	// borrowedFrom is the earliest state that a copy has shared chunks of, until the cache is settled again.
	borrowedFrom atomic.Pointer[uint64]
	pinAsked     *wake.Signal
	// open has the handles with a file, under the view's lock. One whose save
	// failed stays after its release, to be tried again.
	open map[*handle]bool
}

// acquire counts one more open. It needs the view's lock.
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
	fs.tree.view.Lock()
	defer fs.tree.view.Unlock()
	if h := fs.tree.handles.numbered(node); h != nil {
		return h, h.file
	}
	return nil, nil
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
		f.draft, f.keeper, f.borrowed = nil, nil, nil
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

// save puts a file's changes in the pending log, and with publish lets them go.
func (fs *files) save(h *handle, f *openFile, publish bool) error {
	t := fs.tree
	f.mu.Lock()
	defer f.mu.Unlock()
	t.view.Lock()
	defer t.view.Unlock()
	if f.dirty && !h.unlinked {
		t.view.Unlock()
		ref, err := fs.commit(h, f)
		if t.view.Lock(); err == nil && !h.unlinked {
			err = fs.record(h, f, ref)
		}
		if err != nil {
			return err
		}
	}
	if !publish || h.unlinked {
		return nil
	}
	f.written = 0
	return t.view.Publish(h.id)
}

// record needs both locks.
func (fs *files) record(h *handle, f *openFile, ref content.Ref) error {
	t := fs.tree
	_, n, err := t.handles.get(h.number)
	if err != nil {
		return err
	}
	op := t.author.sign(volume.Op{
		Kind: volume.OpUpdate, Time: f.ctime, Set: volume.SetMtime, Outdated: h.frozen != nil,
		New: volume.Values{Attrs: volume.Attrs{Mtime: f.mtime}},
	}.On(n))
	if ref != h.content {
		op.Set, op.New.Content = op.Set|volume.SetContent, ref
	}
	done, err := t.view.Do(op, view.UntilPublished)
	if err != nil && !errors.Is(err, syscall.ENOENT) {
		return err
	}
	if op.WritesContent() {
		h.content = ref
	}
	if done.Outcome != volume.Applied || h.frozen != nil {
		t.handles.observe(done.Changes)
	}
	if h.frozen != nil {
		h.frozen = h.frozen.Clone()
		h.frozen.Absorb(op)
	}
	t.view.Unpin(done.Orphans)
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
	t.view.Lock()
	defer t.view.Unlock()
	op := t.author.sign(volume.Op{Kind: volume.OpCreate, Node: h.id, To: to, New: n.Values()})
	op.New.Content, op.New.Mtime = ref, f.mtime
	if err := t.do(op, view.Free); err != nil {
		return true, err
	}
	h.content, h.frozen, h.unlinked, f.dirty = ref, nil, false, false
	t.handles.numbers[h.id] = h.number
	fs.closeDraft(f)
	return true, nil
}

func (fs *files) saveHandle(node Handle) error {
	if h, f := fs.find(node); f != nil {
		return fs.save(h, f, false)
	}
	return nil
}

func (fs *files) saveNamed(l volume.Link) error {
	t := fs.tree
	var node Handle
	t.view.Lock()
	if n, _ := t.view.Child(l); n != nil && t.handles.current(n.ID) != nil {
		node = t.handles.current(n.ID).number
	}
	t.view.Unlock()
	return fs.saveHandle(node)
}

// settle publishes a file that has no writers, and forgets one that has no users.
func (fs *files) settle(h *handle, f *openFile) error {
	t := fs.tree
	t.view.Lock()
	publish, readOnly := f.writers == 0, !f.everWritable
	t.view.Unlock()
	if publish && !readOnly {
		if err := fs.save(h, f, true); err != nil {
			return err
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	t.view.Lock()
	defer t.view.Unlock()
	if publish && readOnly != f.everWritable && f.opens == 0 && h.file == f && (!f.dirty || h.unlinked) {
		fs.closeDraft(f)
		t.view.Unpin(f.orphans)
		h.file = nil
		delete(fs.open, h)
		t.handles.collect(h)
	}
	return nil
}

func (fs *files) each(do func(*handle, *openFile) error) (err error) {
	fs.tree.view.Lock()
	open := slices.Collect(maps.Keys(fs.open))
	fs.tree.view.Unlock()
	for _, h := range open {
		if _, f := fs.find(h.number); f != nil {
			err = errors.Join(err, do(h, f))
		}
	}
	return err
}

// publishAll publishes every open file as it stands.
func (fs *files) publishAll() error {
	return fs.each(func(h *handle, f *openFile) error { return fs.save(h, f, true) })
}

// retry saves the files whose release met a full disk.
func (fs *files) retry(ctx context.Context) {
	for wake.Sleep(ctx, 5*time.Second) {
		_ = fs.each(fs.settle)
	}
}
