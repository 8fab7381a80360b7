package server

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

const (
	// quickSum is how much is hashed for one request, while its client waits.
	quickSum = 64 << 20
	// largestSum takes about a minute. A sparse file of the largest size would take hours.
	largestSum = 64 << 30
	mostSums   = 256
)

// A summer works out SHA-1s when they are first asked for. Doing it at each
// commit would read a whole disk image for every block changed.
type summer struct {
	logger *slog.Logger
	added  chan struct{}

	mu sync.Mutex
	// later has the smallest first, so that no volume's large files hold up another's.
	later []sumJob
}

type sumJob struct {
	volume *home.Volume
	ref    content.Ref
}

func newSummer(logger *slog.Logger) *summer {
	return &summer{logger: logger, added: make(chan struct{}, 1)}
}

// fill sets n's SHA-1, or leaves it for a later request if that would take long.
// It takes what it hashes from the request's allowance, and calls proceed between blocks.
func (s *summer) fill(v *home.Volume, n *volume.Node, allowance *int64, proceed func() error) (err error) {
	if n.Kind != volume.File || n.Deleted {
		return nil
	}
	n.SHA1, err = v.Blocks.SHA1(n.Content)
	switch size := n.Content.Size; {
	case n.SHA1 != content.SHA1{} || size > largestSum:
	case size <= *allowance:
		*allowance -= size
		n.SHA1, err = s.sum(sumJob{v, n.Content}, proceed), nil
	default:
		s.postpone(sumJob{v, n.Content})
	}
	return err
}

// sum gives zero on failure, as for content that is still on a host: a SHA-1 is only a hint, and no listing fails for one.
func (s *summer) sum(job sumJob, proceed func() error) content.SHA1 {
	sum, err := job.volume.Blocks.SHA1(job.ref)
	if err == nil && sum == (content.SHA1{}) {
		sum, err = job.volume.Blocks.FillSHA1(job.ref, proceed)
	}
	if err != nil && proceed() == nil && !errors.Is(err, kv.ErrNotFound) {
		s.logger.Warn("cannot work out a SHA-1", "error", err)
	}
	return sum
}

func (s *summer) postpone(job sumJob) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !slices.Contains(s.later, job) {
		s.later = append(s.later, job)
		slices.SortStableFunc(s.later, func(a, b sumJob) int { return cmp.Compare(a.ref.Size, b.ref.Size) })
		s.later = s.later[:min(len(s.later), mostSums)]
	}
	select {
	case s.added <- struct{}{}:
	default:
	}
}

func (s *summer) next() (job sumJob, found bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if found = len(s.later) > 0; found {
		job, s.later = s.later[0], s.later[1:]
	}
	return job, found
}

func (s *summer) run(ctx context.Context) {
	for ctx.Err() == nil {
		if job, found := s.next(); found {
			s.sum(job, ctx.Err)
			continue
		}
		select {
		case <-s.added:
		case <-ctx.Done():
		}
	}
}
