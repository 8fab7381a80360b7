package remote

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

// ErrDisconnected says that the user has asked to work offline.
var ErrDisconnected error = kindError{ErrOffline, "disconnected on request; run cfs reconnect"}

const (
	// redialPatience is short, so that an attempt made just before a link
	// returns does not delay the next by much.
	redialPatience = 5 * time.Second
	// grace is how long requests wait for a broken connection to be replaced,
	// as when a server restarts, before they fail.
	grace = 3 * time.Second
)

// A Link keeps a connection to the home whenever one can be had. It is safe
// for concurrent use.
type Link struct {
	// Changed is raised whenever State would differ.
	Changed wake.Signal

	dial  func(context.Context, time.Duration) (Home, error)
	retry chan struct{}

	mu      sync.Mutex
	state   State
	home    Home
	drop    context.CancelCauseFunc
	hopeful bool
}

// A State describes a Link.
type State struct {
	Connected bool
	Forced    bool
	// Problem says why there is no connection, once an attempt has failed.
	Problem error
	// Attempts rises when an attempt connects or fails, and when its connection is lost.
	Attempts int
	// Failures counts the attempts that have ended in a Problem, whether or not they connected first.
	Failures int
}

// NewLink returns a link that is down until Run.
func NewLink(dial func(context.Context, time.Duration) (Home, error)) *Link {
	return &Link{dial: dial, retry: make(chan struct{}, 1), hopeful: true, drop: func(error) {}}
}

// State returns the present state.
func (l *Link) State() State {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.state
}

func (l *Link) update(change func()) {
	l.mu.Lock()
	change()
	l.state.Connected = l.home != nil
	l.mu.Unlock()
	l.Changed.Raise()
}

// Force keeps the link down, or lets it come up again.
func (l *Link) Force(down bool) {
	l.update(func() {
		if down {
			l.drop(ErrDisconnected)
			l.home, l.hopeful, l.state.Problem = nil, false, ErrDisconnected
		} else if l.state.Forced {
			l.hopeful, l.state.Problem = true, nil
		}
		l.state.Forced = down
	})
	l.Retry()
}

// Retry cuts the pause between attempts short.
func (l *Link) Retry() {
	select {
	case l.retry <- struct{}{}:
	default:
	}
}

// Run connects again and again until ctx ends. It hands each connection to
// serve, which calls ready once requests may use it and returns when it fails.
func (l *Link) Run(ctx context.Context, serve func(ctx context.Context, home Home, ready func()) error) {
	retry := wake.Backoff{First: 50 * time.Millisecond, Longest: 2 * time.Second}
	var lost time.Time
	for l.Changed.Until(ctx, func() bool { return !l.State().Forced }) == nil && ctx.Err() == nil {
		start := time.Now()
		lastHeard, err := l.attempt(ctx, serve)
		if errors.Is(err, ErrRenewed) {
			l.update(func() { l.home, l.hopeful = nil, !l.state.Forced })
			wake.Sleep(ctx, time.Millisecond)
			continue
		}
		if !lastHeard.IsZero() {
			lost = lastHeard
		}
		if !lastHeard.IsZero() && time.Since(start) > retry.Longest {
			retry.Reset()
		}
		l.update(func() {
			if !l.state.Forced && !errors.Is(err, ErrDisconnected) {
				l.state.Problem, l.hopeful = err, time.Since(lost) < grace && errors.Is(err, ErrOffline)
				l.state.Attempts++
				l.state.Failures++
			}
			l.home = nil
		})
		if left := grace - time.Since(lost); left > 0 {
			l.expireHope(left)
		}
		select {
		case <-time.After(retry.Next()):
		case <-l.retry:
		case <-ctx.Done():
		}
	}
	l.update(func() { l.home, l.hopeful, l.state.Problem = nil, false, ErrOffline })
}

// expireHope ends the grace even if the next attempt is still waiting for an answer.
func (l *Link) expireHope(after time.Duration) {
	attempts := l.State().Attempts
	time.AfterFunc(after, func() {
		l.update(func() { l.hopeful = l.hopeful && (l.state.Attempts != attempts || l.state.Problem == nil) })
	})
}

// attempt returns when the connection was lost, or zero if there never was one.
func (l *Link) attempt(ctx context.Context, serve func(context.Context, Home, func()) error) (lost time.Time, err error) {
	ctx, drop := context.WithCancelCause(ctx)
	defer drop(nil)
	l.update(func() {
		if l.drop = drop; l.state.Forced {
			drop(ErrDisconnected)
		}
	})
	home, err := l.dial(ctx, redialPatience)
	if err == nil {
		context.AfterFunc(ctx, func() { _ = home.Close() })
		up := false
		err = serve(ctx, home, func() {
			up = true
			l.update(func() {
				if ctx.Err() == nil {
					l.home, l.state.Problem = home, nil
					l.state.Attempts++
				}
			})
		})
		if up {
			lost = time.Now()
		}
	}
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return lost, err
}

// Await waits for a connection other than stale, however long that takes.
func (l *Link) Await(ctx context.Context, stale Home) (Home, error) { return l.wait(ctx, stale, true) }

func (l *Link) wait(ctx context.Context, stale Home, patient bool) (home Home, err error) {
	if waitErr := l.Changed.Until(ctx, func() bool {
		l.mu.Lock()
		defer l.mu.Unlock()
		if home = l.home; home != nil {
			return home != stale
		}
		if patient || l.hopeful {
			return false
		}
		err = kindError{ErrOffline, l.state.Problem.Error()}
		return true
	}); waitErr != nil {
		return nil, waitErr
	}
	return home, err
}

// Do runs a request that is safe to repeat. If there is no connection, and
// none is about to come, it fails at once with ErrOffline.
func (l *Link) Do(ctx context.Context, request func(Home) error) (err error) {
	const tries = 3
	var home Home
	for range tries {
		if home, err = l.wait(ctx, home, false); err != nil {
			return err
		}
		if err = request(home); errors.Is(err, ErrFarBehind) {
			// The state that it asked about has been collected, and the view has probably left that.
			home = nil
			continue
		} else if !errors.Is(err, ErrOffline) || errors.Is(err, ErrElsewhere) {
			return err
		}
		l.Broken(home, err)
	}
	return err
}

// Broken ends a connection on which a request has found the home out of reach.
func (l *Link) Broken(home Home, why error) {
	l.update(func() {
		if l.home == home {
			l.drop(why)
		}
	})
}

// Renew replaces the connection, if there is one.
func (l *Link) Renew() { l.update(func() { l.drop(ErrRenewed) }) }

// AwaitLoss returns once home is no longer the link's connection, or ctx has ended.
func (l *Link) AwaitLoss(ctx context.Context, home Home) {
	_ = l.Changed.Until(ctx, func() bool { return l.Lost(home) })
}

// Lost reports whether home is no longer the link's connection.
func (l *Link) Lost(home Home) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.home != home
}
