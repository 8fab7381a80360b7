package venus

import (
	"context"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A Handle stands for a node and, for a file, one line of its versions: the
// one that was looked up, plus this host's writes through the handle. A version
// from another host gets a new Handle, so a caller may cache content by Handle.
type Handle uint64

// RootHandle is the top folder. It is valid from the start.
const RootHandle Handle = 1

// An Invalidation says that what a caller may have cached is out of date.
type Invalidation struct {
	Handle Handle
	// Name is an entry of that folder. If it is empty, the attributes have changed.
	Name string
	// Content says to drop a folder's list of entries, or a file's bytes, as well.
	Content bool
}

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
	// opened says that the caller may have some of the file's bytes already.
	opened  bool
	removed bool
	file    *openFile
}

// handles is the table of them. It is guarded by the view's lock.
type handles struct {
	view *view.View
	handleTable
	// numbers has the handle that a lookup of each node gives.
	numbers map[volume.ID]Handle
	folders map[Handle]bool

	watched          bool
	invalid          []Invalidation
	queued, finished uint64
	progress         wake.Signal
	// told counts the calls of the watcher.
	told atomic.Uint64
}

func newHandles(v *view.View) *handles {
	t := &handles{view: v, handleTable: handleTable{shelves: map[Handle]*shelf{}}, numbers: map[volume.ID]Handle{}, folders: map[Handle]bool{}}
	t.bind(&volume.Node{ID: volume.Root, Kind: volume.Dir})
	return t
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
func (t *handles) get(number Handle) (*handle, *volume.Node, error) {
	h := t.numbered(number)
	if h == nil {
		return nil, nil, syscall.ESTALE
	}
	if h.frozen != nil {
		return h, h.frozen, nil
	}
	n, err := t.view.Node(h.id)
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
func (t *handles) observe(changes []view.Change) {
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
func (t *handles) update(c view.Change) (replaced bool) {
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

// dropContent asks the watcher to let go of what it has cached of a node.
func (t *handles) dropContent(id volume.ID) {
	if h := t.current(id); h != nil {
		t.invalidate(Invalidation{Handle: h.number, Content: true})
	}
}

func (t *handles) invalidate(i Invalidation) {
	if t.watched {
		t.invalid, t.queued = append(t.invalid, i), t.queued+1
		t.progress.Raise()
	}
}

// watch takes the lock as it needs it.
func (t *handles) watch(ctx context.Context, tell func(Invalidation)) {
	var batch []Invalidation
	take := func() bool {
		t.view.Lock()
		defer t.view.Unlock()
		if t.finished += uint64(len(batch)); len(batch) > 0 {
			t.progress.Raise()
		}
		batch, t.invalid = t.invalid, nil
		return len(batch) > 0
	}
	for t.progress.Until(ctx, take) == nil {
		for _, i := range batch {
			tell(i)
			t.told.Add(1)
		}
	}
	t.view.Lock()
	defer t.view.Unlock()
	t.watched, t.invalid, t.finished = false, nil, t.queued
	t.progress.Raise()
}

// expireFolders has the watcher ask for every folder's attributes again. It takes the lock.
func (t *handles) expireFolders(ctx context.Context) error {
	t.view.Lock()
	for folder := range t.folders {
		t.invalidate(Invalidation{Handle: folder})
	}
	t.view.Unlock()
	return t.drain(ctx)
}

// whenStuck calls do once the watcher has got nowhere for a while, or ctx has ended.
func (t *handles) whenStuck(ctx context.Context, patience time.Duration, do func()) {
	for before := t.told.Load(); wake.Sleep(ctx, patience) && t.told.Load() != before; {
		before = t.told.Load()
	}
	do()
}

// drain waits until the watcher has heard of all changes so far. It takes the lock.
func (t *handles) drain(ctx context.Context) error {
	t.view.Lock()
	goal := t.queued
	t.view.Unlock()
	return t.progress.Until(ctx, func() bool {
		t.view.Lock()
		defer t.view.Unlock()
		return t.finished >= goal
	})
}
