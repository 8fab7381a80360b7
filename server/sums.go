package server

import (
	"context"
	"log/slog"

	"github.com/caravanfs/caravanfs/internal/content"
	"github.com/caravanfs/caravanfs/internal/home"
	"github.com/caravanfs/caravanfs/internal/volume"
)

// quickSum is the largest file whose SHA-1 is worked out while a client waits.
const quickSum = 64 << 20

// A summer works out SHA-1s when they are first asked for. Doing it at each
// commit would read a whole disk image for every block changed.
type summer struct {
	logger *slog.Logger
	later  chan sumJob
}

type sumJob struct {
	volume *home.Volume
	ref    content.Ref
}

func newSummer(logger *slog.Logger) *summer { return &summer{logger, make(chan sumJob, 256)} }

// fill sets n's SHA-1, or leaves it for a later request if that would take long.
func (s *summer) fill(ctx context.Context, v *home.Volume, n *volume.Node) (err error) {
	if n.Kind != volume.File || n.Deleted {
		return nil
	}
	if n.Content.Size <= quickSum {
		n.SHA1 = s.sum(ctx, sumJob{v, n.Content})
	} else if n.SHA1, err = v.SHA1(n.Content); n.SHA1 == (content.SHA1{}) {
		select {
		case s.later <- sumJob{v, n.Content}:
		default:
		}
	}
	if err != nil {
		return err
	}
	return ctx.Err()
}

// sum gives zero on failure: a SHA-1 is only a hint, and no listing fails for one.
func (s *summer) sum(ctx context.Context, job sumJob) content.SHA1 {
	sum, err := job.volume.SHA1(job.ref)
	if err == nil && sum == (content.SHA1{}) {
		sum, err = job.volume.FillSHA1(job.ref, ctx.Err)
	}
	if err != nil && ctx.Err() == nil {
		s.logger.Warn("cannot work out a SHA-1", "error", err)
	}
	return sum
}

func (s *summer) run(ctx context.Context) {
	for {
		select {
		case job := <-s.later:
			s.sum(ctx, job)
		case <-ctx.Done():
			return
		}
	}
}
