package tree

import (
	"context"
	"time"
)

// A barrier holds programs back from a refresh until the log has arrived. That
// lets the refresh itself end as soon as the home has named its head.
type barrier struct {
	// arrived is closed when the view is there, and told when the watcher knows.
	arrived, told chan struct{}
}

// Expect holds programs back until arrive, which it runs in the background, has brought the view to a newer state.
func (t *Tree) Expect(ctx context.Context, arrive func(context.Context)) error {
	b := &barrier{make(chan struct{}), make(chan struct{})}
	t.barrier.Store(b)
	t.start(func(ctx context.Context) {
		arrive(ctx)
		close(b.arrived)
		// A program that was under way before the barrier may hold a lock that the watcher needs.
		patient, stop := context.WithCancel(ctx)
		go t.handles.whenStuck(patient, 2*time.Second, stop)
		_ = t.handles.drain(patient)
		stop()
		t.barrier.CompareAndSwap(b, nil)
		close(b.told)
	})
	return t.handles.expireFolders(ctx)
}

// Expecting reports whether programs are being held back.
func (t *Tree) Expecting() bool { return t.barrier.Load() != nil }

// awaitLog holds a caller back until the view has what a refresh has promised.
func (t *Tree) awaitLog(ctx context.Context) error {
	if b := t.barrier.Load(); b != nil {
		return awaitClosed(ctx, b.arrived)
	}
	return nil
}

// Settle waits until the watcher has heard of all that a refresh has promised, if
// node is a folder. A caller that caches names must do so whenever it has
// been told that a folder's attributes have changed, before it uses names in it again.
func (t *Tree) Settle(ctx context.Context, node Handle) error {
	b := t.barrier.Load()
	if b == nil {
		return nil
	}
	t.handles.lock()
	folder := t.handles.folders[node]
	t.handles.unlock()
	if !folder {
		return nil
	}
	return awaitClosed(ctx, b.told)
}

func awaitClosed(ctx context.Context, c <-chan struct{}) error {
	select {
	case <-c:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
