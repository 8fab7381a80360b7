package tree

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/feed"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A Handle stands for a node and, for a file, one line of its versions: the
// one that was looked up, plus this host's writes through the handle. A version
// from another host gets a new Handle, so a caller may cache content by Handle.
type Handle uint64

// RootHandle is the top folder. It is valid from the start.
const RootHandle Handle = 1

type handle struct {
	number  Handle
	id      volume.ID
	lookups uint64
	// content is that of the version that the handle stands for.
	content content.Ref
	// frozen is what the handle shows once the tree has moved on without it.
	frozen *volume.Node
	// unlinked says that this host took the last name, so writes go nowhere.
	unlinked bool
	// warned says that a writer has been sent to look for the newer version.
	warned bool
	// swept says that the file was a database's shared memory, and has gone with its last user.
	swept bool
	// opened says that the caller may have some of the file's bytes already.
	opened  bool
	removed bool
	file    *openFile
}

// handles is the table of them. Its methods need its lock, unless they say that they take it.
type handles struct {
	// mu is the tree's lock. It also guards the inode numbers, and most of each open file.
	mu sync.Mutex
	// unlock is mu.Unlock, made once.
	unlock  func()
	changes *feed.Listener
	handleTable
	// numbers has the handle that a lookup of each node gives.
	numbers map[volume.ID]Handle
	folders map[Handle]bool
	// members has the files that are open for writing in the present state of some set.
	members map[*handle]bool
	visits  map[visitor]visit

	watched          bool
	invalid          []Invalidation
	queued, finished uint64
	progress         wake.Signal
	// told counts the calls of the watcher.
	told atomic.Uint64
}

func newHandles(changes *feed.Listener) *handles {
	t := &handles{changes: changes, numbers: map[volume.ID]Handle{}, folders: map[Handle]bool{}, members: map[*handle]bool{}}
	t.shelves, t.visits, t.unlock = map[Handle]*shelf{}, map[visitor]visit{}, t.mu.Unlock
	t.bind(&volume.Node{ID: volume.Root, Kind: volume.Dir})
	return t
}

// lock takes the lock, and brings the handles up with the view.
func (t *handles) lock() (unlock func()) {
	t.mu.Lock()
	t.catchUp()
	return t.unlock
}

func (t *handles) catchUp() {
	for _, event := range t.changes.Take() {
		t.observe(event)
	}
}

// follow takes the lock whenever the view has changed, so that the watcher hears of it while no program asks.
func (t *handles) follow(ctx context.Context) {
	_ = t.changes.Arrived.Until(ctx, func() bool {
		t.lock()()
		return false
	})
}

// current returns the handle that a lookup of a node gives, or nil.
func (t *handles) current(id volume.ID) *handle { return t.numbered(t.numbers[id]) }

// setRoot makes another folder the top.
func (t *handles) setRoot(id volume.ID) {
	root := t.numbered(RootHandle)
	delete(t.numbers, root.id)
	root.id, t.numbers[id] = id, RootHandle
}

// bind counts one more lookup of a node.
func (t *handles) bind(n *volume.Node) *handle {
	h := t.current(n.ID)
	if h == nil {
		h = t.add(handle{id: n.ID, content: n.Content})
		if t.numbers[n.ID] = h.number; n.Kind == volume.Dir {
			t.folders[h.number] = true
		}
	}
	h.lookups++
	return h
}

// get returns a handle and the record that it shows.
func (t *handles) get(tx *view.Tx, number Handle) (*handle, *volume.Node, error) {
	h := t.numbered(number)
	if h == nil {
		return nil, nil, syscall.ESTALE
	}
	if h.frozen != nil {
		return h, h.frozen, nil
	}
	n, err := tx.Node(h.id)
	if n == nil && err == nil {
		err = syscall.ESTALE
	}
	return h, n, err
}

// collect drops a handle that nobody needs.
func (t *handles) collect(h *handle) {
	if h.lookups > 0 || h.file != nil || h.number == RootHandle {
		return
	}
	delete(t.folders, h.number)
	if t.remove(h); t.numbers[h.id] == h.number {
		delete(t.numbers, h.id)
	}
}

// freeze cuts a handle off from the tree.
func (t *handles) freeze(h *handle, last *volume.Node, deleted bool) {
	h.frozen = last.Clone()
	h.frozen.Deleted = deleted
	delete(t.numbers, h.id)
}

// observe brings the handles up with changes that their users did not make.
func (t *handles) observe(changes feed.Event) {
	for _, c := range changes {
		if c.New != nil && !c.New.MergedInto.IsZero() {
			t.merge(c.New.ID, c.New.MergedInto)
		}
	}
	folders := map[Handle]bool{}
	for _, c := range changes {
		replaced := t.update(c)
		for _, l := range slices.Concat(c.Old.Names(), c.New.Names()) {
			if dir := t.current(l.Dir); dir != nil && (replaced || slices.Contains(c.Old.Names(), l) != slices.Contains(c.New.Names(), l)) {
				t.invalidate(Invalidation{Handle: dir.number, Name: l.Name})
				folders[dir.number] = true
			}
		}
	}
	for dir := range folders {
		t.invalidate(Invalidation{Handle: dir, Content: true})
	}
	for _, c := range changes {
		if c.New != nil && c.New.Turn.Kind != 0 {
			t.leaveBehind(c.New)
		}
	}
}

// merge lets a handle go on as the node that its own was merged into.
func (t *handles) merge(from, into volume.ID) {
	h := t.current(from)
	if delete(t.numbers, from); h != nil && t.current(into) == nil {
		h.id, t.numbers[into] = into, h.number
		t.invalidate(Invalidation{Handle: h.number, Content: true})
	}
}

// update reports whether a lookup will now give another handle.
func (t *handles) update(c feed.Change) (replaced bool) {
	if c.Old == nil {
		return false
	}
	h := t.current(c.Old.ID)
	switch {
	case h == nil:
		return false
	case !c.New.Live() || c.New.Content != h.content:
		t.freeze(h, c.Old, !c.New.Live())
		replaced = true
	case c.Old.Attrs == c.New.Attrs && c.Old.Ctime == c.New.Ctime && len(c.Old.Links) == len(c.New.Links) && c.Old.Subdirs == c.New.Subdirs:
		return false
	}
	t.invalidate(Invalidation{Handle: h.number})
	return replaced
}

// isDirty reports whether a handle, which may be nil, has changes that are yet to be saved.
func (h *handle) isDirty() bool { return h != nil && h.file != nil && h.file.dirty }
