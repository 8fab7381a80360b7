package backend

import (
	"context"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

// pinEvery is how often a connected cache renews its pin unasked.
const pinEvery = time.Hour

// keepPinned has the server keep the history that this cache may come to need:
// an offline edit rests on chunks of a version that others may have replaced long since.
func (s *server) keepPinned(ctx context.Context) {
	for home, err := s.Link.Await(ctx, nil); err == nil; home, err = s.Link.Await(ctx, nil) {
		asked := s.remote.PinAsked.Next()
		turn, end := context.WithTimeout(ctx, pinEvery)
		ended := make(chan struct{})
		go func() {
			defer close(ended)
			defer end()
			s.Link.AwaitLoss(turn, home)
		}()
		// One that can only read has no work, and needs a pin only to stay behind.
		if s.View.Right() >= access.MayWrite || s.View.Right() == access.MayRead && s.Follower.Hold.Held() {
			if err := s.pin(turn, home, asked); err != nil && turn.Err() == nil {
				s.Logger.Debug("cannot pin history", "error", err)
				wake.Sleep(turn, time.Minute)
				end()
			}
		}
		select {
		case <-asked:
			end()
		case <-ended:
		}
		if <-ended; ctx.Err() != nil {
			return
		}
	}
}

// pin makes sure of a pin at once, and moves it on when this cache is settled, unless asked again first.
func (s *server) pin(ctx context.Context, home remote.Home, asked <-chan struct{}) error {
	if err := s.Golden.SaveKeeper(); err != nil {
		return err
	}
	oldest, borrowed := s.View.Position().Seq, s.borrowedFrom.Load()
	if borrowed != nil {
		oldest = min(oldest, *borrowed)
	}
	receipts, err := remote.Pin(ctx, home, s.Golden.Keeper(), oldest, nil)
	retry := wake.Backoff{First: 10 * time.Millisecond, Longest: time.Minute}
	for err == nil {
		if seq, settled := s.settledAt(); settled && seq >= s.remote.PinDue.Load() {
			s.borrowedFrom.CompareAndSwap(borrowed, nil)
			_, err := remote.Pin(ctx, home, s.Golden.Keeper(), seq, &receipts)
			return err
		}
		select {
		case <-time.After(retry.Next()):
		case <-asked:
			return nil
		case <-ctx.Done():
			return nil
		}
	}
	return err
}

func (s *server) KeepHistory(seq uint64) {
	for {
		last := s.borrowedFrom.Load()
		if last != nil {
			seq = min(seq, *last)
		}
		if s.borrowedFrom.CompareAndSwap(last, &seq) {
			break
		}
	}
	s.remote.PinAsked.Raise()
}

// KeepBase pins at once, since the host may leave the network as soon as this returns. Failing that, the next connection does.
func (s *server) KeepBase(ctx context.Context) {
	_ = s.Link.Do(ctx, func(home remote.Home) error {
		_, err := remote.Pin(ctx, home, s.Golden.Keeper(), s.View.Position().Seq, nil)
		return err
	})
	s.remote.PinAsked.Raise()
}

// settledAt returns the position, and whether nothing here rests on an earlier
// one, or on blocks that no record names. Work that waits for room does not, if it is all here.
func (s *server) settledAt() (seq uint64, settled bool) {
	// Work moves from open files to the outbox, so in this order none is missed.
	seq = s.View.Position().Seq
	if s.Tree.Unsaved().Unsettled {
		return 0, false
	}
	for _, e := range s.View.Outbox.Uncommitted() {
		for _, op := range e.Op().Steps() {
			// A link may bring back a file that another host has deleted, and late work needs its set as that was.
			revives := op.Kind == volume.OpLink && !s.holdsAll(content.Piece{Ref: op.Base.Content})
			if revives || op.In != nil && s.View.Outbox.ForecastOf(e).GivesWay || !s.holdsAll(content.Piece{Ref: op.New.Content}) {
				return 0, false
			}
		}
	}
	return seq, true
}

// holdsAll reports whether every block under a piece is safe from eviction.
func (s *server) holdsAll(p content.Piece) bool {
	if p.IsHole() {
		return true
	} else if !s.Cache.Pinned(p.Ref) || !s.Cache.Has(p.Ref) {
		return false
	} else if !p.IsRecipe() {
		return true
	}
	recipe, err := s.Cache.Get(p)
	for child := range p.Children(recipe) {
		if !s.holdsAll(child) {
			return false
		}
	}
	return err == nil
}
