// Package upkeep checks and repairs a server's store, lists it for backups, and
// makes scheduled snapshots, all while clients work. It knows nothing of users.
package upkeep

import (
	"context"
	"errors"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/server/internal/accounts"
)

// A Site is one server's store and volumes.
type Site struct {
	// Store is the one that was opened, with whatever more it can do.
	Store kv.Store
	// Volumes lists those that there are now, and Open gives one at its latest.
	Volumes func() ([]accounts.Volume, error)
	Open    func(accounts.Volume) (*home.Volume, error)
	// Hold keeps all servers from collecting until release, which fails if they may have.
	Hold func(context.Context) (held context.Context, release func() error, err error)
	// Announce tells this server's clients at once that a volume wants something.
	Announce func(volume uint32)
	// Suppliers are the server's own, and the first that a repair asks.
	Suppliers check.Suppliers
}

// eachVolume passes over those that are deleted meanwhile.
func (s *Site) eachVolume(visit func(accounts.Volume, *home.Volume) error) error {
	entries, err := s.Volumes()
	for i := 0; i < len(entries) && err == nil; i++ {
		var v *home.Volume
		if v, err = s.Open(entries[i]); err == nil {
			err = visit(entries[i], v)
		}
		if errors.Is(err, home.ErrDeleted) {
			err = nil
		}
	}
	return err
}

func (s *Site) holding(ctx context.Context, work func(context.Context) error) error {
	held, release, err := s.Hold(ctx)
	if err != nil {
		return err
	}
	return errors.Join(work(held), release())
}

// awaitHosts returns once nothing that a volume has asked for is left, or
// nothing has come, and no host has been sending, for as long as patience.
func awaitHosts(ctx context.Context, v *home.Volume, patience time.Duration, countLeft func() (int, error)) error {
	type state struct {
		left      int
		supplying string
	}
	for last, since := (state{}), time.Now(); ; {
		start := time.Now()
		left, errLeft := countLeft()
		supplying, errSupplying := v.Wants.Supplying()
		if now := (state{left, supplying}); now != last {
			last, since = now, time.Now()
		}
		if err := errors.Join(errLeft, errSupplying); left == 0 || err != nil || time.Since(since) >= patience {
			return err
		}
		// Counting may be costly, and must leave the store to the hosts.
		select {
		case <-time.After(max(100*time.Millisecond, 4*time.Since(start))):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}
