package steward

import (
	"context"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

// One large file takes longer than anyone should wait for a host that is away. So a host
// that is at work for others says so each second, and those wait for as long as one does.

// reassuring runs work, and meanwhile tells the home that it goes on, whenever someone may be waiting.
func reassuring(ctx context.Context, k *remote.Keepers, awaited func() bool, work func() error) error {
	var telling sync.WaitGroup
	defer telling.Wait()
	working, done := context.WithCancel(ctx)
	defer done()
	telling.Go(func() {
		for wake.Sleep(working, time.Second) {
			if awaited() {
				_ = k.Supplying(working) // at worst someone gives up early, and says so
			}
		}
	})
	return work()
}

// awaitHosts returns once nothing is left, or no host has made progress or reassured for some seconds.
func awaitHosts(ctx context.Context, k *remote.Keepers, left func() (int, error)) error {
	const every, patience = 250 * time.Millisecond, 5 * time.Second
	sign, err := k.SignOfLife(ctx)
	if err != nil {
		return err
	}
	for last, since := -1, time.Now(); wake.Sleep(ctx, every); {
		now, err := left()
		if now == 0 || err != nil {
			return err
		}
		if now != last {
			last, since = now, time.Now()
		}
		if time.Since(since) < patience {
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
