package venus

import (
	"context"
	"errors"
	"time"

	"github.com/caravanfs/caravanfs/internal/net/remote"
)

// A barrier holds programs back from a refresh until the log has arrived. That
// lets the refresh itself end as soon as the home has named its head.
type barrier struct {
	// arrived is closed when the view is there, and told when the watcher knows.
	arrived, told chan struct{}
}

// Refresh makes the next use of the tree see the home's newest state. That use
// waits for the log, unless the link is lost first.
func (v *Venus) Refresh(ctx context.Context) error {
	if v.forked() {
		return errForked
	}
	v.link.Retry()
	if v.va.replica != nil || !v.link.State().Connected {
		return v.catchUp(ctx)
	} else if _, err := v.va.dock.Visit(); err == nil {
		return v.catchUp(ctx)
	}
	// The log is asked for only afterwards, or the answer could queue behind it.
	attempts := v.link.State().Attempts
	greeting, err := v.hello(ctx)
	if errors.Is(err, remote.ErrOffline) {
		return v.catchUp(ctx)
	} else if err != nil {
		return err
	}
	return v.promise(ctx, greeting.Head.Seq, attempts)
}

// CatchUp returns once the tree shows the home's newest state, and holds no program back meanwhile.
func (v *Venus) CatchUp(ctx context.Context) error {
	if v.forked() {
		return errForked
	}
	v.link.Retry()
	return v.catchUp(ctx)
}

// promise puts up a barrier until the view has reached a sequence number,
// which the home gave after the link had made so many attempts.
func (v *Venus) promise(ctx context.Context, seq uint64, attempts int) error {
	t := v.tree
	if v.position().Seq >= seq {
		return t.handles.drain(ctx)
	}
	b := &barrier{make(chan struct{}), make(chan struct{})}
	t.barrier.Store(b)
	if v.follower.Hold.Held() {
		v.follower.Hold.Refresh()
	}
	v.tasks.start(func(ctx context.Context) {
		// The head is asked for again, since a new connection may lead to a restored home.
		_ = v.link.Do(ctx, func(home remote.Home) error {
			if v.link.State().Attempts != attempts {
				head, err := headOf(ctx, home)
				if err != nil {
					return err
				}
				seq = min(seq, head)
			}
			return v.awaitOn(ctx, home, seq)
		})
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
	t.view.Lock()
	folder := t.handles.folders[node]
	t.view.Unlock()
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
