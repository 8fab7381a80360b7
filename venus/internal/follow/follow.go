// Package follow keeps a view up with its home's log.
package follow

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/table"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A Follower applies the log to a view.
type Follower struct {
	View  *view.View
	Store kv.Store
	Cache *cache.Cache
	// Author offers work again, and knows this cache's own.
	Author *outbox.Author
	// Name is the volume's on its server, with that server's key.
	Name   []byte
	Logger *slog.Logger
	// Greeted is the home's head when the present connection was made.
	Greeted atomic.Uint64
	Hold    Hold

	jumping sync.Mutex
}

// Meanwhile runs a change to the view's committed records that comes from
// elsewhere than the home. While they are being revalidated it reports false instead.
func (f *Follower) Meanwhile(change func() error) (bool, error) {
	if !f.jumping.TryLock() {
		return false, nil
	}
	defer f.jumping.Unlock()
	return true, change()
}

// Serve follows the log on one connection until that fails. It calls ready once
// the home is known to have passed through the view's position.
func (f *Follower) Serve(ctx context.Context, home remote.Home, ready func()) error {
	err := f.serve(ctx, home, ready)
	if errors.Is(err, remote.ErrEnded) {
		f.View.SetEnded(true)
	}
	return err
}

func (f *Follower) serve(ctx context.Context, home remote.Home, ready func()) error {
	ctx, cancel := context.WithCancel(ctx)
	var background sync.WaitGroup
	defer background.Wait()
	defer cancel()

	// The greeting and the log are asked for together, to save a round trip.
	greet := sync.OnceValues(func() (remote.Greeting, error) { return f.greet(ctx, home) })
	background.Go(func() { _, _ = greet() })
	start := sync.OnceValue(func() error {
		g, err := greet()
		if err == nil {
			f.Greeted.Store(g.Head.Seq)
			ready()
			background.Go(func() { f.loadConflicts(ctx, home) })
			background.Go(func() { f.loadRecent(ctx, home) })
		}
		return err
	})
	if err := f.reveal(ctx, home, greet); err != nil {
		return err
	}
	if f.View.Position() == (volume.Position{}) {
		if err := f.jump(ctx, home, greet, nil); err != nil {
			return err
		}
		if err := start(); err != nil {
			return err
		}
	}
	for goal := greet; ; goal = func() (remote.Greeting, error) { return home.Hello(ctx) } {
		why, suspect := errSuspect, false
		f.View.Read(func(tx *view.Tx) { suspect = tx.Mirror().Suspect() })
		if !suspect {
			if why = f.follow(ctx, home, start); !errors.Is(why, remote.ErrDiverged) && !errors.Is(why, remote.ErrFarBehind) {
				return why
			}
		}
		f.Logger.Debug("revalidating the cache", "reason", why)
		if _, err := greet(); err != nil {
			return err
		} else if err := f.jump(ctx, home, goal, why); err != nil {
			return err
		}
	}
}

// errTurn ends one way of following the log, for another.
var errTurn = errors.New("the hold has changed")

// follow does as the hold says, until that fails.
func (f *Follower) follow(ctx context.Context, home remote.Home, start func() error) (err error) {
	for err = errTurn; errors.Is(err, errTurn); {
		if hold := f.Hold.get(); hold.goal != nil && !hold.paused() {
			err = f.moveTo(ctx, home, hold)
		} else {
			err = f.stream(ctx, home, hold, start)
		}
	}
	return err
}

func (f *Follower) moveTo(ctx context.Context, home remote.Home, hold holdState) error {
	g, err := home.HelloAt(ctx, *hold.goal)
	if err == nil {
		err = f.revalidate(ctx, home, g, false)
	}
	if err != nil {
		return err
	}
	f.Hold.serve(hold.asked)
	return errTurn
}

// stream applies together the entries that arrive while it is busy, since each
// step may have to predict all pending work again. A refresh ends at the head.
func (f *Follower) stream(ctx context.Context, home remote.Home, hold holdState, start func() error) error {
	const mostWaiting = 32 << 10
	ctx, stop := context.WithCancelCause(ctx)
	var (
		mu      sync.Mutex
		waiting []volume.Step
		records int
		moved   wake.Signal
		applier sync.WaitGroup
	)
	applier.Go(func() {
		_ = f.Hold.Changed.Until(ctx, func() bool {
			now := f.Hold.get()
			return now.held != hold.held || now.paused() != hold.paused()
		})
		stop(errTurn)
	})
	applier.Go(func() {
		var batch []volume.Step
		take := func() bool {
			mu.Lock()
			defer mu.Unlock()
			batch, waiting, records = waiting, nil, 0
			return len(batch) > 0
		}
		for moved.Until(ctx, take) == nil {
			moved.Raise()
			if err := f.View.Advance(batch); err != nil {
				stop(err)
				return
			}
			moved.Raise()
		}
	})
	at := f.View.Position()
	stop(home.Follow(ctx, at, hold.paused(), func(entry volume.Entry) error {
		if err := start(); err != nil || len(entry.Results) == 0 && (!hold.held || hold.paused()) {
			return err
		} else if len(entry.Results) == 0 {
			if err := moved.Until(ctx, func() bool { return f.View.Position().Seq >= at.Seq }); err != nil {
				return err
			}
			f.Hold.serve(hold.asked)
			return errTurn
		}
		defer moved.Raise()
		return moved.Until(ctx, func() bool {
			mu.Lock()
			defer mu.Unlock()
			if records >= mostWaiting {
				return false
			}
			waiting, records = append(waiting, volume.Step{After: at, Entry: entry}), records+len(entry.Nodes)+len(entry.Results)
			at = at.Next(entry.Results)
			return true
		})
	}))
	applier.Wait()
	return context.Cause(ctx)
}

var errSuspect = errors.New("some of the cache's records are lost or in doubt")

// jump brings the view to the home's head without the log.
func (f *Follower) jump(ctx context.Context, home remote.Home, greet func() (remote.Greeting, error), why error) error {
	g, err := greet()
	if err != nil {
		return err
	}
	if at := f.View.Position(); errors.Is(why, errSuspect) && f.Hold.get().paused() {
		// A view that is held stays where it is, if the home has been there.
		if here, err := home.HelloAt(ctx, at.Seq); err == nil && here.Head == at {
			return f.revalidate(ctx, home, here, false)
		} else if errors.Is(err, remote.ErrOffline) {
			return err
		}
	}
	// Without following it first, there is no telling whether the home has diverged.
	return f.revalidate(ctx, home, g, !errors.Is(why, remote.ErrFarBehind))
}

// greet makes sure that the home's volume is the one in this cache.
func (f *Follower) greet(ctx context.Context, home remote.Home) (remote.Greeting, error) {
	g, err := home.Hello(ctx)
	if err != nil {
		return g, err
	}
	known, err := f.Store.Get(table.Key(table.Identity))
	if errors.Is(err, kv.ErrNotFound) {
		var b kv.Batch
		b.Put(table.Key(table.Identity), g.Identity)
		b.Put(table.Key(table.Name), f.Name)
		err = f.Store.Write(&b)
	} else if err == nil && !bytes.Equal(known, g.Identity) {
		err = f.mismatch()
	}
	if err != nil {
		return g, err
	}
	f.View.SetEnded(false)
	// A home that names no right has none but to write.
	g.Right = cmp.Or(g.Right, access.MayWrite)
	return g, f.View.SetRight(g.Right)
}

// mismatch tells the wrong cache from one whose volume is gone, which may hold work to be saved.
func (f *Follower) mismatch() error {
	if name, _ := f.Store.Get(table.Key(table.Name)); len(name) > 0 && bytes.Equal(name, f.Name) {
		return remote.Ending("the cache's volume has been deleted, and a new one has its name; mount that with another --cache")
	}
	return remote.Refusal("the cache belongs to another volume; choose another --cache")
}

// loadConflicts learns of those made before this cache began to follow the log.
func (f *Follower) loadConflicts(ctx context.Context, home remote.Home) {
	now := f.View.Now()
	err := home.Conflicts(ctx, now.Seq, func(page remote.Page) error { return f.View.Install(now, page.Nodes, nil) })
	if err != nil && ctx.Err() == nil {
		f.Logger.Debug("cannot list conflicts", "error", err)
	}
}

// loadRecent learns what the home ordered shortly before this cache began to follow the log.
func (f *Follower) loadRecent(ctx context.Context, home remote.Home) {
	var (
		since  uint64
		wanted bool
	)
	f.View.Read(func(tx *view.Tx) { since, wanted = tx.WantsRecent() })
	if !wanted {
		return
	}
	recent, err := home.Recent(ctx, since)
	if err == nil {
		err = f.View.With(func(tx *view.Tx) error { return tx.AddRecent(since, recent) })
	}
	if err != nil && ctx.Err() == nil {
		f.Logger.Debug("cannot learn of the log before this cache's", "error", err)
	}
}
