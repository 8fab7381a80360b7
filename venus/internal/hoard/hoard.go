// Package hoard keeps chosen parts of a volume in the cache, current and last
// to be evicted, so that they are there offline.
package hoard

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/brake"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
	"github.com/caravanfs/caravanfs/venus/internal/names"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A Hoard is safe for concurrent use.
type Hoard struct {
	Store   kv.Store
	View    *view.View
	Cache   *cache.Cache
	Names   *names.Lister
	Link    *remote.Link
	Fetcher *fetch.Fetcher
	Brake   *brake.Brake
	// Describe says what the fetcher needs to know of some files.
	Describe func(context.Context, []*volume.Node) []*fetch.File
	// Everything reports whether the whole volume is wanted, after what the rules name.
	Everything func() bool
	// BeforeWalk brings the view to the home's head, if it follows the log and the home is in reach.
	BeforeWalk func(context.Context) error
	Logger     *slog.Logger

	// editing is held while the stored rules are read or changed.
	editing sync.Mutex
	edits   atomic.Uint64
	last    atomic.Pointer[finding]
}

// A finding is what a walk found, after so many edits of the rules.
type finding struct {
	api.HoardReport
	rules int
	edits uint64
}

// Last says what the last walk found, unless the rules have changed since.
func (h *Hoard) Last() api.HoardStatus {
	last := h.last.Load()
	if last == nil || last.edits != h.edits.Load() {
		return api.HoardStatus{Walking: true}
	}
	return api.HoardStatus{
		Rules: last.rules, Files: last.Files, Bytes: last.Bytes, Missing: last.Missing, Absent: len(last.Absent),
	}
}

// A moment is all that a walk's result depends on.
type moment struct {
	view     view.Moment
	edits    uint64
	attempts int
	// work stands for the pending work if everything is wanted, since other hosts' is among it.
	work uint64
}

func (h *Hoard) now() moment {
	m := moment{view: h.View.Now(), edits: h.edits.Load()}
	if state := h.Link.State(); state.Connected {
		m.attempts = state.Attempts
	}
	if h.Everything() {
		m.work = h.View.Outbox.Mark()
	}
	return m
}

// Keep ranks the hoard's blocks, and keeps the hoard from then on, in a task.
func (h *Hoard) Keep(start func(func(context.Context))) {
	// Until they are ranked, they would be the first to go.
	resume := h.Cache.Pause()
	start(func(ctx context.Context) {
		_, _ = h.Walk(ctx, false)
		resume()
		h.run(ctx)
	})
}

// run walks again whenever the volume, the rules or the link have changed.
func (h *Hoard) run(ctx context.Context) {
	retry := wake.Backoff{First: time.Second, Longest: 5 * time.Minute}
	for {
		walked := h.now()
		report, err := h.Walk(ctx, true)
		if err != nil && ctx.Err() == nil {
			h.Logger.Debug("the hoard is incomplete", "error", err)
		}
		// Walking a large hoard for every change would take the processor.
		if !wake.Sleep(ctx, max(200*time.Millisecond, time.Duration(report.Files)*50*time.Microsecond)) {
			return
		}
		// Content that was on another host alone may have reached the home since.
		var again <-chan time.Time
		if errors.Is(err, fetch.ErrLost) || errors.Is(err, remote.ErrOffline) && h.Everything() {
			again = time.After(retry.Next())
		} else {
			retry.Reset()
		}
		for due := false; !due; {
			moved, changed := h.View.Moved.Next(), h.Link.Changed.Next()
			if h.now() != walked {
				break
			}
			select {
			case <-moved:
			case <-changed:
			case <-again:
				due = true
			case <-ctx.Done():
				return
			}
			wake.Sleep(ctx, 50*time.Millisecond)
		}
	}
}
