package steward

import (
	"context"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

const reviewEvery = 10 * time.Minute

// inspect keeps the list of lacking copies true, also with no connection.
func (s *Steward) inspect(ctx context.Context) {
	for wake.Sleep(ctx, gather) {
		doubted := s.Golden.Doubted.Next()
		if err := s.Golden.Inspect(ctx); err != nil && ctx.Err() == nil {
			s.Logger.Warn("cannot inspect the golden copies", "error", err)
		}
		select {
		case <-doubted:
		case <-time.After(reviewEvery):
			s.Golden.Doubt()
		case <-ctx.Done():
		}
	}
}

// review makes the home's record of this host's promises agree with what the cache really has.
func (s *Steward) review(ctx context.Context, k *remote.Keepers) error {
	s.duty.Lock()
	defer s.duty.Unlock()
	if err := s.Golden.Inspect(ctx); err != nil {
		return err
	}
	recorded, same, err := k.Promises(ctx, s.Golden.Keeper(), s.Golden.Promises().Sum())
	if err == nil && !same {
		err = s.reconcile(ctx, k, recorded)
	}
	if err != nil {
		return err
	}
	var uses []volume.Use
	if s.Golden.CountLacking() > 0 {
		uses, err = k.Uses(ctx, s.Golden.Keeper().ID, true)
	}
	s.update(func() {
		s.lackingUses = uses
		clear(s.unsound)
	})
	return err
}

// reconcile needs duty.
func (s *Steward) reconcile(ctx context.Context, k *remote.Keepers, recorded volume.Promises) error {
	var forgotten, doubted []content.Ref
	for file, c := range recorded {
		if !s.Golden.Lists(file) {
			forgotten = append(forgotten, file)
		}
		if c == volume.Doubted {
			doubted = append(doubted, file)
		}
	}
	if len(forgotten) > 0 {
		// The cache, or else the server, has been put back to an older copy.
		if err := s.Golden.Add(copiesOf(forgotten)); err != nil {
			return err
		}
		s.Golden.Doubt()
	}
	always := func() bool { return true }
	if err := s.reassuring(ctx, k, always, func() error { return s.verify(ctx, doubted) }); err != nil {
		return err
	}
	if err := s.report(ctx, k, recorded); err != nil {
		return err
	}
	// No version names some copies any more, and the home has got others.
	_, err := s.release(ctx, k, s.settled(), remote.Delivered)
	return err
}

func (s *Steward) verify(ctx context.Context, files []content.Ref) error {
	for _, file := range files {
		if err := s.Golden.Verify(ctx, file); err != nil {
			return err
		}
	}
	return s.Golden.Inspect(ctx)
}

// report tells the home of each copy whose condition is not the recorded one.
func (s *Steward) report(ctx context.Context, k *remote.Keepers, recorded volume.Promises) error {
	changed := map[volume.Condition][]content.Ref{}
	for file, c := range s.Golden.Promises() {
		if c != recorded[file] {
			changed[c] = append(changed[c], file)
		}
	}
	if len(changed[volume.Sound]) > 0 {
		// A mended copy must outlast a power cut before the home counts on it.
		if err := s.Store.Sync(); err != nil {
			return err
		}
	}
	for c, files := range changed {
		for page := range slices.Chunk(files, blockstream.MaxWants) {
			if err := k.Keep(ctx, s.Golden.Keeper(), page, c == volume.Lacking); err != nil {
				return err
			}
		}
	}
	return nil
}

// Lacking counts the golden copies that are damaged or missing, and returns up to most of the
// versions that have them. Only the home can name those, so there are none until it has been in reach.
func (s *Steward) Lacking(most int) (files int, uses []volume.Use) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, use := range s.lackingUses {
		if len(uses) == most {
			break
		}
		if s.Golden.Lacks(use.Content) {
			uses = append(uses, use)
		}
	}
	return s.Golden.CountLacking(), uses
}
