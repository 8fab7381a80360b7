package tree

import (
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
	"github.com/caravanfs/caravanfs/venus/internal/draft"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/store"
	"github.com/caravanfs/caravanfs/venus/internal/supply"
	"github.com/caravanfs/caravanfs/venus/internal/upload"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// An openFile is the state that all of a handle's descriptors share. It
// outlasts them for as long as it has changes that the outbox does not have.
type openFile struct {
	// building is held while a version is built and saved, which may wait for the network. No edit waits for it.
	building sync.Mutex
	// mu orders the edits, and guards the next group. It is taken before the draft's lock, which comes
	// before the tree's, and is never held while waiting for the network.
	mu    sync.Mutex
	draft *draft.Draft
	// cut is nil unless the draft has a whole version that is not built yet.
	cut *cut
	// builtUpTo is the outbox's mark from when the version that is being built was taken.
	builtUpTo uint64
	// whole is the size at the last whole version, and overwritten says that a byte before that has changed since.
	whole       int64
	overwritten bool
	// logged is the count of edits when the draft was last stored.
	logged uint64
	// tended says that a task builds the cuts, and published is when it last did.
	tended    bool
	published time.Time

	// urged is raised when its cut should be built without delay.
	urged wake.Signal
	ahead supply.Reader
	order readOrder
	// unexpected says that the planner wants to hear of the first read.
	unexpected atomic.Bool
	// promised is the room that is reserved for its writes.
	promised atomic.Int64

	// The tree's lock guards the rest.
	opens, writers int
	everWritable   bool
	// priming is open while Prime hands the content out.
	priming chan struct{}
	// dirty says that there is something to save, which size and the stamp describe.
	dirty bool
	size  int64
	stamp
	// torn says that a write has been lost which no program could be told of, so the content is not published.
	torn bool
	// cutFirst says that the edits since the cut are to be set aside, which must wait until the cut has been built.
	cutFirst bool
	// unconfirmed says that a strong close has something to wait for.
	unconfirmed bool
	// written counts the bytes written since the file was last published.
	written int64
	// orphans is cancelled content of a deleted file, pinned while it is open.
	orphans []content.Piece
	set     membership
}

// A stamp has the times of a file's changes, and counts those.
type stamp struct {
	mtime, ctime volume.Time
	edits        uint64
}

// files takes open files' changes to the outbox.
type files struct {
	tree      *Tree
	cache     *cache.Cache
	store     *store.Store
	link      *remote.Link
	uploader  *upload.Uploader
	steward   *steward.Steward
	metered   bool
	cacheSize int64
	borrowed  func(seq uint64)
	strong    atomic.Bool
	drafts    *draft.Log
	// promised counts the room that is reserved for all files.
	promised atomic.Int64
	// edited is raised when a file has changes that are not in the log, and urged when someone waits for builds.
	edited, urged wake.Signal
	// impatient counts those who wait, and builders has a token for each build that is under way in the background.
	impatient atomic.Int32
	builders  chan struct{}
	// turns orders the first uses of chunks.
	turns atomic.Uint64
	// open has the handles with a file, under the tree's lock. One that is
	// not saved yet stays after its release.
	open map[*handle]bool
	// deleted has those of them that have just lost their last name, under the same lock.
	deleted []*handle
}

// acquire counts one more open. It needs the tree's lock.
func (fs *files) acquire(h *handle, writer bool) *openFile {
	if h.file == nil {
		h.file, fs.open[h] = new(openFile), true
	}
	h.file.opens++
	if writer {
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

// settle publishes a file that has no writers, and forgets one that has no users.
func (fs *files) settle(h *handle, f *openFile) (err error) {
	t := fs.tree
	t.handles.lock()
	written := f.writers == 0 && f.everWritable
	t.handles.unlock()
	if written {
		fs.promised.Add(-f.promised.Swap(0))
		err = fs.save(h, f, true)
	}
	if err == nil || errors.Is(err, errTorn) {
		fs.forget(h, f, written)
	}
	return err
}

// forget drops a file that nobody uses and that has nothing to save. One that was written to must have been published.
func (fs *files) forget(h *handle, f *openFile, published bool) {
	t := fs.tree
	f.mu.Lock()
	defer f.mu.Unlock()
	t.handles.lock()
	unused := published == f.everWritable && f.opens == 0 && h.file == f && (!f.dirty || h.unlinked)
	if unused {
		fs.cache.ReleaseAll(f.orphans)
		h.file = nil
		delete(fs.open, h)
		delete(t.handles.members, h)
		t.handles.collect(h)
	}
	t.handles.unlock()
	if unused {
		fs.closeDraft(f)
	}
}

// closeDraft needs the file's lock.
func (fs *files) closeDraft(f *openFile) {
	fs.dropCut(f)
	if f.draft != nil {
		f.draft.Close()
		f.draft = nil
	}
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
	_ = t.with(func(tx *view.Tx) error {
		for h := range t.files.open {
			u.Unsettled = u.Unsettled || h.file.dirty || h.frozen != nil
			if h.file.dirty && !h.unlinked && !t.view.Outbox.Changes(h.id) && t.files.stayOfSave(tx, h, h.file, h.file.edits) == outbox.Goes {
				u.Files++
			}
		}
		u.Saved = t.view.Outbox.Summary()
		return nil
	})
	return u
}

// Edited returns the nodes whose present versions have changes that the outbox does not have.
func (t *Tree) Edited() map[volume.ID]bool {
	defer t.handles.lock()()
	edited := map[volume.ID]bool{}
	for h := range t.files.open {
		if h.isDirty() && h.frozen == nil {
			edited[h.id] = true
		}
	}
	return edited
}

// Buffered counts the written bytes that are still in memory.
func (t *Tree) Buffered() int64 { return t.files.drafts.Buffered() }

// Writing returns the handle of a node's present version if that has changes which are yet to be saved.
func (t *Tree) Writing(id volume.ID) (Handle, bool) {
	defer t.handles.lock()()
	return t.handles.numbers[id], t.handles.current(id).isDirty()
}
