package lookaside

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/sys/media"
)

// A mediaWatcher includes media as they are mounted, and drops them as they go.
type mediaWatcher struct {
	env    *environment
	roster *roster
	// seen has the mounts already tried, so that one the user excludes stays out.
	seen media.Table

	wake    chan struct{}
	cancel  context.CancelFunc
	running sync.WaitGroup
}

func watchMedia(env *environment, r *roster) *mediaWatcher {
	ctx, cancel := context.WithCancel(context.Background())
	w := &mediaWatcher{env: env, roster: r, wake: make(chan struct{}, 1), cancel: cancel}
	w.running.Go(func() {
		for ctx.Err() == nil {
			var poll <-chan time.Time
			if r.auto.Load() {
				w.look(ctx)
				poll = time.After(env.poll)
			}
			select {
			case <-poll:
			case <-w.wake:
				w.seen = nil
			case <-ctx.Done():
			}
		}
	})
	return w
}

// lookNow tries every medium afresh, if the roster is set to auto.
func (w *mediaWatcher) lookNow() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

func (w *mediaWatcher) stop() {
	w.cancel()
	w.running.Wait()
}

func (w *mediaWatcher) look(ctx context.Context) {
	mounted := w.env.mounted().Media()
	members, points := w.roster.members(), mounted.Points()
	unwanted := func(m *member) bool {
		// A remembered source may have found the same medium by itself.
		return m.auto && (!slices.Contains(points, m.record().Path) ||
			slices.ContainsFunc(members, func(other *member) bool { return !other.auto && other.sameAs(m) }))
	}
	if slices.ContainsFunc(members, unwanted) {
		if err := w.roster.remove(unwanted); err != nil {
			w.env.log.Warn("cannot drop a medium", "error", err)
		}
	}
	for _, mount := range mounted {
		if !slices.Contains(w.seen, mount) {
			// A frozen medium must not keep the others waiting.
			w.running.Go(func() { w.include(ctx, mount.Point) })
		}
	}
	w.seen = mounted
}

func (w *mediaWatcher) include(ctx context.Context, point string) {
	err := w.roster.include(ctx, record{Path: point}, true)
	if err != nil && ctx.Err() == nil && !errors.Is(err, ErrAbsent) {
		w.env.log.Warn("cannot use a medium", "error", err)
	}
}
