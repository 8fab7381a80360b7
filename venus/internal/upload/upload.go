// Package upload has the workers that take an outbox's work over a connection: two
// tracks send the blocks that the home lacks, one worker commits the operations that name them,
// and one seeks content that is on other hosts. The outbox chooses what goes next.
package upload

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/brake"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/custody/golden"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// An Uploader works in the background of one view.
type Uploader struct {
	View   *view.View
	Store  kv.Store
	Cache  *cache.Cache
	Link   *remote.Link
	Meter  *transport.Meter
	Logger *slog.Logger
	// Yield waits, for a short while at most, until no program waits for the link.
	Yield func()
	// Held reports whether the view stays behind the log, where committed work would keep its blocks pinned.
	Held func() bool

	// Brake is the user's. Unlike Pause, it leaves the work free to go to a VA or a peer.
	Brake brake.Brake
	Speed Gauge

	// The rest serve a home that lets hosts keep content.
	Golden  *golden.Copies
	Fetcher *fetch.Fetcher
	// AwaitPolicy returns once Policy is that of a connection.
	AwaitPolicy func(context.Context, remote.Home) error
	Policy      func() volume.Policy
	// OthersDeliver reports whether the hosts in reach can be left to deliver their own work.
	OthersDeliver func() bool
	// Conflicts counts those that commits of names alone have made.
	Conflicts atomic.Int64
	// Reached is a sequence number by which the home has ordered every commit so far.
	Reached atomic.Uint64

	// keepers belongs to the present connection, and is nil if that has none.
	keepers *remote.Keepers
	// busySince is nil while the main track is idle.
	busySince       atomic.Pointer[time.Time]
	problem, paused atomic.Pointer[error]
	hurry           atomic.Int32
	hurried         wake.Signal
	retried         wake.Signal
}

// Problem says why some work is not reaching the home, if it is not.
func (u *Uploader) Problem() error { return cmp.Or(u.Stopped(), u.View.Outbox.Refusal()) }

// Stopped says why no work is reaching the home, or nil if it has taken some since it last failed to.
func (u *Uploader) Stopped() error {
	if why := u.Paused(); why != nil {
		return why
	} else if u.Brake.On() {
		return brake.ErrPaused
	}
	if p := u.problem.Load(); p != nil {
		return *p
	}
	return nil
}

// A commitFailure says why commitOps has stopped.
type commitFailure struct{ error }

func (f commitFailure) Unwrap() error { return f.error }

// noteBlocksSent leaves a problem with committing in place. Each attempt gets this far,
// and whoever waits would take that for progress, for ever.
func (u *Uploader) noteBlocksSent() {
	if p := u.problem.Load(); p != nil && !errors.As(*p, new(commitFailure)) {
		u.problem.CompareAndSwap(p, nil)
	}
}

// Pause keeps all work on this host, for a reason. Nil lets it go again.
func (u *Uploader) Pause(why error) {
	u.paused.Store(&why)
	u.View.Moved.Raise()
}

// Paused returns that reason.
func (u *Uploader) Paused() error {
	if why := u.paused.Load(); why != nil {
		return *why
	}
	return nil
}

// Hurry skips the pauses that gather batches, until the result is called.
func (u *Uploader) Hurry() (done func()) {
	u.hurry.Add(1)
	u.hurried.Raise()
	return func() { u.hurry.Add(-1) }
}

// gather pauses so that more work can join a batch, or be cancelled.
func (u *Uploader) gather(ctx context.Context, pause time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, pause)
	defer cancel()
	_ = u.hurried.Until(ctx, func() bool { return u.hurry.Load() > 0 })
}

// Run uploads on every connection until ctx ends.
func (u *Uploader) Run(ctx context.Context) {
	var stale remote.Home
	for {
		home, err := u.Link.Await(ctx, stale)
		if err != nil {
			return
		}
		err = u.serve(ctx, home)
		u.View.Outbox.Disconnected()
		if stale = home; errors.Is(err, remote.ErrOffline) {
			u.problem.Store(nil)
			u.Link.Broken(home, err)
		} else if ctx.Err() == nil {
			stale = nil
			u.rest(ctx, err)
		}
	}
}

// rest reports a problem, and pauses before the next attempt.
func (u *Uploader) rest(ctx context.Context, problem error) {
	retried := u.retried.Next()
	if old := u.problem.Swap(&problem); old == nil || (*old).Error() != problem.Error() {
		u.Logger.Warn("cannot upload", "error", problem)
	}
	u.View.Moved.Raise()
	select {
	case <-retried:
	case <-ctx.Done():
	case <-time.After(2 * time.Second):
	}
	if left := u.View.Outbox.Summary(); left.Entries+left.Owed == 0 {
		u.problem.Store(nil)
	}
}

// Retry forgets the last problem, and tries again now.
func (u *Uploader) Retry() {
	u.problem.Store(nil)
	u.View.Outbox.Retry()
	u.retried.Raise()
}

func (u *Uploader) serve(ctx context.Context, home remote.Home) error {
	ctx, stop := context.WithCancelCause(ctx)
	var workers sync.WaitGroup
	u.keepers = remote.KeepersOf(home)
	work := func(job func() error) {
		workers.Go(func() {
			err := u.AwaitPolicy(ctx, home)
			if err == nil {
				err = job()
			}
			stop(err)
		})
	}
	work(func() error { return u.sendBlocks(ctx, home) })
	work(func() error { return commitFailure{u.commitOps(ctx, home)} })
	work(func() error { return u.seekContent(ctx) })
	work(func() error { return u.probe(ctx) })
	if u.keepers != nil {
		work(func() error { return u.sendExpress(ctx) })
	}
	// The link knows first when an idle connection has gone.
	u.Link.AwaitLoss(ctx, home)
	stop(remote.ErrOffline)
	workers.Wait()
	return context.Cause(ctx)
}

func (u *Uploader) terms() outbox.Terms {
	if u.keepers == nil {
		return outbox.Terms{}
	}
	// However slow the link, a file that is smaller than this is not worth passing.
	const leastBulk = 64 << 10
	busySince := u.busySince.Load()
	return outbox.Terms{
		Keepers: true, NamesFirst: u.Policy() != volume.Shared,
		PerSecond: max(leastBulk, int64(u.Rate())), Lagging: busySince != nil && time.Since(*busySince) >= lagAfter,
	}
}

// hasWork reports whether the outbox has work of some kind that may go.
func (u *Uploader) hasWork(some func() bool) bool {
	if u.Paused() != nil || u.Brake.On() {
		return false
	}
	u.View.Outbox.Place(u.terms())
	return some()
}

// await waits until it has.
func (u *Uploader) await(ctx context.Context, some func() bool) error {
	for ctx.Err() == nil {
		moved := u.View.Moved.Next()
		if u.hasWork(some) {
			return nil
		}
		// Forming a jam costs as much as it is long, so that must not happen for every change.
		wake.Sleep(ctx, time.Duration(u.View.Outbox.Summary().Jammed)*time.Microsecond)
		select {
		case <-moved:
		case <-ctx.Done():
		}
	}
	return context.Cause(ctx)
}
