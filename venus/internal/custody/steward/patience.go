package steward

import (
	"context"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

// One large file takes longer than anyone should wait for a host that is away. So a host
// that is at work for others says so several times within their patience, and they wait for as long as one does.

// A switchboard is a home, as it passes on those signs of life.
type switchboard interface {
	Supplying(context.Context) error
	// SignOfLife changes whenever a host has called Supplying.
	SignOfLife(context.Context) (string, error)
}

// reassuring runs work, and meanwhile tells the home that it goes on, whenever someone may be waiting.
func (s *Steward) reassuring(ctx context.Context, k switchboard, awaited func() bool, work func() error) error {
	var telling sync.WaitGroup
	defer telling.Wait()
	working, done := context.WithCancel(ctx)
	defer done()
	telling.Go(func() {
		for wake.Sleep(working, s.Patience/5) {
			if awaited() {
				_ = k.Supplying(working) // at worst someone gives up early, and says so
			}
		}
	})
	return work()
}

// awaitHosts returns once nothing is left, or no host has made progress or reassured for as long as Patience.
func (s *Steward) awaitHosts(ctx context.Context, k switchboard, left func() (int, error)) error {
	sign, err := k.SignOfLife(ctx)
	if err != nil {
		return err
	}
	for last, since := -1, time.Now(); wake.Sleep(ctx, s.Patience/20); {
		now, err := left()
		if now == 0 || err != nil {
			return err
		}
		if now != last {
			last, since = now, time.Now()
		}
		if time.Since(since) < s.Patience {
			continue
		}
		latest, err := k.SignOfLife(ctx)
		if latest == sign || err != nil {
			return err
		}
		sign, since = latest, time.Now()
	}
	return context.Cause(ctx)
}
