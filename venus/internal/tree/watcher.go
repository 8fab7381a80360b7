package tree

import (
	"cmp"
	"context"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// An Invalidation says that what a caller may have cached is out of date.
type Invalidation struct {
	Handle Handle
	// Name is an entry of that folder. If it is empty, the attributes have changed.
	Name string
	// Content says to drop a folder's list of entries, or a file's bytes, as well.
	Content bool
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
		defer t.lock()()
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
	defer t.lock()()
	t.watched, t.invalid, t.finished = false, nil, t.queued
	t.progress.Raise()
}

// expireFolders has the watcher ask for every folder's attributes again. It takes the lock.
func (t *handles) expireFolders(ctx context.Context) error {
	t.lock()
	for folder := range t.folders {
		t.invalidate(Invalidation{Handle: folder})
	}
	t.unlock()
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
	t.lock()
	goal := t.queued
	t.unlock()
	return t.progress.Until(ctx, func() bool {
		defer t.lock()()
		return t.finished >= goal
	})
}

// awaitWatcher holds back a program that is about to use a set, while the kernel may still have some of its
// names from before the last turn. It gives up if the watcher is stuck, perhaps on that program. It takes the lock.
func (t *handles) awaitWatcher() {
	t.lock()
	behind := t.finished < t.queued
	t.unlock()
	if behind {
		ctx, stop := context.WithCancel(context.Background())
		defer stop()
		go t.whenStuck(ctx, 2*time.Second, stop)
		_ = t.drain(ctx)
	}
}

// Watch calls tell, one call at a time, for each change that did not come
// through the Tree. It returns at once; the calls go on until ctx ends.
func (t *Tree) Watch(ctx context.Context, tell func(Invalidation)) {
	defer t.handles.lock()()
	t.handles.watched = true
	go t.handles.watch(ctx, tell)
}

// Drain waits until the watcher has heard of all changes so far.
func (t *Tree) Drain(ctx context.Context) error { return t.handles.drain(ctx) }

// DropContent asks the watcher to let go of what it has cached of a node.
func (t *Tree) DropContent(id volume.ID) {
	defer t.handles.lock()()
	if h := t.handles.current(id); h != nil {
		t.handles.invalidate(Invalidation{Handle: h.number, Content: true})
	}
}

// InvalidateAll tells the watcher to drop all attributes, listings and link
// targets, and waits until it has. Names and files' bytes stay.
func (t *Tree) InvalidateAll(ctx context.Context) error {
	err := t.with(func(tx *view.Tx) error {
		for h := range t.handles.all() {
			if _, n, err := t.handles.get(tx, h.number); err == nil {
				t.handles.invalidate(Invalidation{Handle: h.number, Content: n.Kind != volume.File})
			}
		}
		return nil
	})
	return cmp.Or(err, t.handles.drain(ctx))
}

func (t *handles) invalidateName(l volume.Link) {
	if dir := t.current(l.Dir); dir != nil {
		t.invalidate(Invalidation{Handle: dir.number, Name: l.Name})
	}
}
