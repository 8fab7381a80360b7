// Package follow keeps a view up with its home's log.
package follow

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"sync"

	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/internal/volume"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/remote"
	"github.com/caravanfs/caravanfs/venus/internal/table"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A Follower applies the log to a view.
type Follower struct {
	View   *view.View
	Store  kv.Store
	Cache  *cache.Cache
	Host   string
	Logger *slog.Logger
	// Greeted hears of the home's head on each new connection, before it is ready.
	Greeted func(head uint64)
}

// Serve follows the log on one connection until that fails. It calls ready once
// the home is known to have passed through the view's position.
func (f *Follower) Serve(ctx context.Context, home remote.Home, ready func()) error {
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
			f.Greeted(g.Head.Seq)
			ready()
			background.Go(func() { f.loadConflicts(ctx, home) })
		}
		return err
	})
	if f.position() == (volume.Position{}) {
		if err := f.jump(ctx, home, greet, nil); err != nil {
			return err
		}
		if err := start(); err != nil {
			return err
		}
	}
	follow := func() error {
		return home.Follow(ctx, f.position(), func(entry volume.Entry) error {
			if err := start(); err != nil || len(entry.Results) == 0 {
				return err
			}
			return f.View.Advance(entry)
		})
	}
	why := errSuspect
	if !f.View.Mirror().Suspect() {
		if why = follow(); !errors.Is(why, remote.ErrDiverged) && !errors.Is(why, remote.ErrFarBehind) {
			return why
		}
	}
	f.Logger.Info("revalidating the cache", "reason", why)
	if err := f.jump(ctx, home, greet, why); err != nil {
		return err
	}
	return follow()
}

var errSuspect = errors.New("the cache has lost records to damage")

// jump brings the view to the home's head without the log.
func (f *Follower) jump(ctx context.Context, home remote.Home, greet func() (remote.Greeting, error), why error) error {
	g, err := greet()
	if err != nil {
		return err
	}
	// Without following it first, there is no telling whether the home has diverged.
	return f.revalidate(ctx, home, g, !errors.Is(why, remote.ErrFarBehind))
}

func (f *Follower) position() volume.Position {
	f.View.Lock()
	defer f.View.Unlock()
	return f.View.Mirror().Position()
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
		return g, f.Store.Write(&b)
	}
	if err == nil && !bytes.Equal(known, g.Identity) {
		err = remote.Refusal("the cache belongs to another volume; choose another --cache")
	}
	return g, err
}

// loadConflicts learns of those made before this cache began to follow the log.
func (f *Follower) loadConflicts(ctx context.Context, home remote.Home) {
	now := f.View.Now()
	err := home.Conflicts(ctx, now.Seq, func(page remote.Page) error { return f.View.Install(now, page.Nodes, nil) })
	if err != nil && ctx.Err() == nil {
		f.Logger.Debug("cannot list conflicts", "error", err)
	}
}
