package lookaside

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/lookaside/progress"
	"github.com/caravanfs/caravanfs/internal/sys/watchdog"
)

// A session is one opening of a Source. Every call that may block goes through
// it, so that it can be timed and, if need be, left behind.
type session struct {
	env    *environment
	source Source
	path   string
	counts *counts

	health health
	costs  costs
	// calls counts those under way, hung ones included.
	calls             atomic.Int64
	probing, checking atomic.Bool
}

// guard runs work under the watchdog.
func guard[T any](ctx context.Context, s *session, work func(alive func()) T) (T, error) {
	s.calls.Add(1)
	return watchdog.Call[T]{
		Limit:   s.env.stall,
		Stalled: func() { s.setAside(watchdog.ErrStalled) },
		Work: func(alive func()) T {
			defer s.calls.Add(-1)
			return work(alive)
		},
	}.Do(ctx)
}

func (s *session) fetch(ctx context.Context, w Want, linkCost, patience time.Duration) ([]byte, bool) {
	if !s.source.MayHave(w) {
		s.counts.attempts.Add(1)
		return nil, false
	}
	if s.passOver(ctx, w, linkCost, func(ctx context.Context) { s.search(ctx, w, s.env.stall) }) {
		s.counts.skipped.Add(1)
		return nil, false
	}
	s.counts.attempts.Add(1)
	found := s.search(ctx, w, patience)
	s.counts.staleHits.Add(found.stale)
	if found.block == nil {
		return nil, false
	}
	s.counts.hits.Add(1)
	s.counts.bytesSaved.Add(int64(len(found.block)))
	return found.block, true
}

// passOver reports whether the link is the faster way, and then sometimes runs probe to time the source again.
func (s *session) passOver(ctx context.Context, w Want, linkCost time.Duration, probe func(context.Context)) bool {
	worthIt, due := s.costs.of(w).judge(linkCost)
	if due && !s.probing.Swap(true) {
		// No reader waits for a probe, so it costs no one any time.
		go func() {
			defer s.probing.Store(false)
			probe(context.WithoutCancel(ctx))
		}()
	}
	return !worthIt
}

type finding struct {
	block []byte
	stale int64
}

func (s *session) search(ctx context.Context, w Want, patience time.Duration) finding {
	limited, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	found, _ := guard(limited, s, func(alive func()) finding {
		started := time.Now()
		found := s.firstMatch(limited, w, alive)
		// A search that its caller broke off says nothing about the source.
		if found.block != nil || ctx.Err() == nil || errors.Is(limited.Err(), context.DeadlineExceeded) {
			s.costs.of(w).observe(time.Since(started), found.block != nil)
		}
		return found
	})
	return found
}

func (s *session) firstMatch(ctx context.Context, w Want, alive func()) (found finding) {
	for block, err := range s.source.Copies(progress.With(ctx, alive), w) {
		switch {
		case err != nil:
			s.failed(ctx, err)
		case w.Block.Matches(block):
			s.health.succeeded()
			found.block = block
			return found
		default:
			found.stale++
		}
		if ctx.Err() != nil || !s.health.usable() {
			break
		}
		alive()
	}
	return found
}

func (s *session) older(ctx context.Context, w Want, offset, length int64, linkCost time.Duration) ([]byte, bool) {
	source, ok := s.source.(OlderSource)
	if !ok {
		return nil, false
	}
	read := func(ctx context.Context) ([]byte, bool) { return s.readOlder(ctx, source, w, offset, length) }
	if s.passOver(ctx, w, linkCost, func(ctx context.Context) { read(ctx) }) {
		return nil, false
	}
	return read(ctx)
}

var olderBuffers = sync.Pool{New: func() any { return new([content.ChunkSize]byte) }}

func (s *session) readOlder(ctx context.Context, source OlderSource, w Want, offset, length int64) ([]byte, bool) {
	type result struct {
		data []byte
		ok   bool
	}
	r, _ := guard(ctx, s, func(alive func()) result {
		var data []byte
		started := time.Now()
		// Callers ask for far more than most files have, and keep many answers at once.
		buf := olderBuffers.Get().(*[content.ChunkSize]byte)
		defer olderBuffers.Put(buf)
		for ctx.Err() == nil {
			step := int(min(length-int64(len(data)), content.ChunkSize))
			n, err := source.Older(progress.With(ctx, alive), w, buf[:step], offset+int64(len(data)))
			if err != nil {
				s.failed(ctx, err)
				break
			}
			if data = append(data, buf[:n]...); n < step || int64(len(data)) == length {
				s.costs.of(w).observe(time.Since(started), true)
				return result{data, true}
			}
			alive()
		}
		return result{}
	})
	return r.data, r.ok
}

func (s *session) failed(ctx context.Context, err error) {
	if errors.Is(err, ErrNoFile) || ctx.Err() != nil {
		return
	}
	if errors.Is(err, ErrAbsent) || s.health.failed() {
		s.setAside(err)
	}
}

func (s *session) setAside(why error) {
	if s.health.setAside(why) {
		s.env.log.Warn("lookaside source is set aside", "source", s.path, "error", why)
	}
}

// needsReopening checks the source, once a poll. It also ends a rest.
func (s *session) needsReopening(ctx context.Context) bool {
	if s.checking.Swap(true) {
		return false
	}
	problem, err := guard(ctx, s, func(func()) error {
		defer s.checking.Store(false)
		return s.source.Check(ctx)
	})
	if err == nil && problem == nil && s.calls.Load() == 0 {
		s.health.rest()
	}
	return problem != nil
}

func (s *session) close() {
	_, _ = watchdog.Call[error]{
		Limit: s.env.stall,
		Work:  func(func()) error { return s.source.Close() },
	}.Do(context.Background())
}
