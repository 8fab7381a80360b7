package lookaside

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/internal/sys/watchdog"
)

const (
	// retryRest is how many times as long as a failed opening took the next one waits.
	retryRest = 20
	// farPolls is the most polls between two attempts to open a source over a network.
	farPolls = 30
)

// A member is an included source, whether or not it is plugged in. A goroutine
// of its own opens it, notices when it goes, and finds it again.
type member struct {
	env     *environment
	auto    bool
	scratch string
	counts  counts

	remembered atomic.Pointer[record]
	// session is nil while the source is not open, and trouble then says why.
	session atomic.Pointer[session]
	trouble atomic.Pointer[error]
	// loaded is closed once the first attempt to open the source has ended.
	loaded     chan struct{}
	markLoaded func()
	// opening keeps goroutines from piling up on a frozen device.
	opening atomic.Bool

	ctx     context.Context
	cancel  context.CancelFunc
	tending sync.Mutex // held by the goroutine for as long as it runs
}

type counts struct{ attempts, hits, staleHits, bytesSaved, skipped atomic.Int64 }

func newMember(env *environment, rec record, scratch string, auto bool) *member {
	m := &member{env: env, auto: auto, scratch: scratch, loaded: make(chan struct{})}
	m.markLoaded = sync.OnceFunc(func() { close(m.loaded) })
	m.ctx, m.cancel = context.WithCancel(context.Background())
	rec.Named = cmp.Or(rec.Named, rec.Path)
	m.remembered.Store(&rec)
	return m
}

func (m *member) record() *record { return m.remembered.Load() }

func (m *member) sameAs(other *member) bool {
	a, b := m.record(), other.record()
	return a.Path == b.Path || a.Index != "" && a.Index == b.Index
}

// start looks after the source until stop, and calls moved when its record changes.
func (m *member) start(moved func()) {
	go func() {
		m.tending.Lock()
		defer m.tending.Unlock()
		for failures := 0; m.ctx.Err() == nil; {
			before, started, wait := *m.record(), time.Now(), m.env.poll
			err := m.tend()
			if err == nil {
				failures = 0
			} else if isURL(before.Path) {
				failures++
				wait *= time.Duration(min(failures, farPolls))
			}
			// Looking for an absent source is cheap; reading a damaged index is not.
			if err != nil && !errors.Is(err, ErrAbsent) && !errors.Is(err, watchdog.ErrStalled) {
				wait = max(wait, retryRest*time.Since(started))
			}
			if *m.record() != before {
				moved()
			}
			wake.Sleep(m.ctx, wait)
		}
	}()
}

func (m *member) tend() error {
	if s := m.session.Load(); s != nil && !s.needsReopening(m.ctx) {
		return nil
	}
	return m.connect(m.ctx)
}

// connect opens the source. A session that it replaces serves until then.
func (m *member) connect(ctx context.Context) error {
	defer m.markLoaded()
	source, err := m.open(ctx)
	var next *session
	if err == nil {
		info, rec := source.Info(), *m.record()
		rec.Path, rec.Index, rec.Folder = info.Path, info.Index, info.Folder
		rec.ID, rec.Kind, rec.NeedsSHA1 = info.ID, info.Kind, info.NeedsSHA1
		m.remembered.Store(&rec)
		next = &session{env: m.env, source: source, path: info.Path, counts: &m.counts}
		m.env.log.Info("lookaside source is ready", "source", info.Path, "entries", info.Entries)
	} else {
		m.trouble.Store(&err)
	}
	if old := m.session.Swap(next); old != nil {
		if err != nil && ctx.Err() == nil {
			m.env.log.Info("lookaside source is gone", "error", err)
		}
		old.close()
	}
	return err
}

func (m *member) open(ctx context.Context) (Source, error) {
	rec := m.record()
	if m.opening.Swap(true) {
		return nil, fmt.Errorf("%s: %w", rec.Path, watchdog.ErrStalled)
	}
	type opened struct {
		source Source
		err    error
	}
	result, err := watchdog.Call[opened]{
		Limit: m.env.openStall,
		Work: func(alive func()) (o opened) {
			defer m.opening.Store(false)
			request := Request{Path: rec.Path, ID: rec.ID, Unasked: m.auto, Scratch: m.scratch, Alive: alive, Logger: m.env.log}
			if !m.auto {
				request.Media = m.env.mounted().Media().Points()
			}
			o.source, o.err = m.env.open(ctx, request)
			return o
		},
		Discard: func(o opened) {
			if o.err == nil {
				_ = o.source.Close()
			}
		},
	}.Do(ctx)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", rec.Path, err)
	}
	return result.source, result.err
}

func (m *member) stop() {
	m.cancel()
	m.tending.Lock()
	defer m.tending.Unlock()
	m.markLoaded()
	if s := m.session.Swap(nil); s != nil {
		s.close()
	}
}

func (m *member) deleteScratch() {
	if err := os.RemoveAll(m.scratch); err != nil {
		m.env.log.Warn("cannot delete a source's index", "error", err)
	}
}

func (m *member) loading() bool {
	select {
	case <-m.loaded:
		return false
	default:
		return true
	}
}

func (m *member) active() bool {
	if s := m.session.Load(); s != nil {
		_, pooled := s.source.(PooledSource)
		return !pooled && s.health.usable()
	}
	return m.loading()
}

// usable returns the session if it may be searched. It waits a little for a
// source that is loading, or the first reads of a mount would all miss it.
func (m *member) usable(ctx context.Context, wait time.Duration) *session {
	if m.loading() {
		select {
		case <-m.loaded:
		case <-ctx.Done():
		case <-time.After(wait):
			// One wait is enough: later reads must not each pay it.
			m.markLoaded()
		}
	}
	if s := m.session.Load(); s != nil && s.health.usable() {
		return s
	}
	return nil
}

func (m *member) fetch(ctx context.Context, w Want, linkCost time.Duration) ([]byte, bool) {
	patience := m.env.openStall
	if linkCost > 0 {
		patience = min(patience, max(m.env.patience, 4*linkCost))
	}
	s := m.usable(ctx, min(patience, m.env.stall))
	if s == nil || ctx.Err() != nil {
		return nil, false
	}
	return s.fetch(ctx, w, linkCost, patience)
}

func (m *member) stats() Stats {
	rec := m.record()
	stats := Stats{
		Source: rec.Path, Kind: rec.Kind, Auto: m.auto, State: Loading,
		Attempts: m.counts.attempts.Load(), Hits: m.counts.hits.Load(), StaleHits: m.counts.staleHits.Load(),
		BytesSaved: m.counts.bytesSaved.Load(), Skipped: m.counts.skipped.Load(),
	}
	var trouble error
	if s := m.session.Load(); s != nil {
		if pooled, ok := s.source.(PooledSource); ok {
			stats = pooled.Pooled()
			stats.Source, stats.Kind = rec.Path, rec.Kind
			return stats
		}
		info := s.source.Info()
		stats.Entries, stats.State, trouble = int64(info.Entries), Ready, s.health.trouble()
		if info.Indexing {
			stats.State = Indexing
		}
	} else if err := m.trouble.Load(); err != nil {
		trouble = *err
	}
	if errors.Is(trouble, ErrAbsent) {
		stats.State = Absent
	} else if trouble != nil {
		stats.State, stats.Problem = SetAside, trouble.Error()
	}
	return stats
}
