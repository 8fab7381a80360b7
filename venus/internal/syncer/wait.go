package syncer

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/brake"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
)

// await waits for done, as patiently as Sync does.
func (s *Syncer) await(ctx context.Context, done func() bool) error {
	return s.awaitUnless(ctx, s.Problem, done)
}

// awaitLog is await for what needs only the log, and no upload.
func (s *Syncer) awaitLog(ctx context.Context, done func() bool) error {
	return s.awaitUnless(ctx, func() error { return s.Names.State().Problem }, done)
}

func (s *Syncer) awaitUnless(ctx context.Context, trouble func() error, done func() bool) error {
	_, patient := ctx.Deadline()
	patience := s.Home.Patience()
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for lastSound := time.Now(); ; {
		moved, changed, served := s.View.Moved.Next(), s.Link.Changed.Next(), s.Follower.Hold.Changed.Next()
		if done() {
			return nil
		}
		problem := trouble()
		if problem == nil {
			lastSound = time.Now()
		} else if requested(problem) || !patient && time.Since(lastSound) > patienceWith(problem, patience) {
			return problem
		}
		select {
		case <-moved:
		case <-changed:
		case <-served:
		case <-tick.C:
		case <-ctx.Done():
			if problem != nil {
				return problem
			}
			return context.Cause(ctx)
		}
	}
}

// requested reports whether a problem is the user's own doing, so that waiting will not end it.
func requested(problem error) bool {
	return errors.Is(problem, remote.ErrDisconnected) || errors.Is(problem, brake.ErrPaused)
}

// Problem says why some work is not reaching the home, if it is not.
func (s *Syncer) Problem() error { return cmp.Or(s.Stopped(), s.View.Outbox.Refusal()) }

// Stopped is Problem, except for the files that the home has refused one by one.
func (s *Syncer) Stopped() error {
	if state := s.Link.State(); !state.Connected {
		return state.Problem
	}
	return cmp.Or(s.Uploader.Stopped(), s.Steward.Problem())
}

// Refused reports whether a problem lasts until the server's administrator acts.
func Refused(problem error) bool {
	return errors.Is(problem, remote.ErrDenied) || errors.Is(problem, remote.ErrFull)
}

// patienceWith is short for a refusal, since the next attempt shows whether that still holds.
func patienceWith(problem error, usual time.Duration) time.Duration {
	if Refused(problem) {
		return min(usual, 3*time.Second)
	}
	return usual
}

// HeadOf is a request for AskHome that asks only for the head of the log.
func HeadOf(ctx context.Context, home remote.Home) (uint64, error) {
	greeting, err := home.Hello(ctx)
	return greeting.Head.Seq, err
}

// AskHome runs a request, and waits for the log up to the number that it gives.
func (s *Syncer) AskHome(ctx context.Context, request func(context.Context, remote.Home) (uint64, error)) error {
	if s.Forked() {
		return remote.Offline(ErrForked)
	}
	return s.Link.Do(ctx, func(home remote.Home) error {
		seq, err := request(ctx, home)
		if err != nil {
			return err
		} else if s.Follower.Hold.Held() {
			s.Follower.Hold.Refresh()
		}
		return s.awaitOn(ctx, home, seq)
	})
}

// awaitOn waits for the log up to a sequence number, for as long as a connection lasts.
func (s *Syncer) awaitOn(ctx context.Context, home remote.Home, seq uint64) error {
	connected, lose := context.WithCancelCause(ctx)
	defer lose(nil)
	go func() {
		s.Link.AwaitLoss(connected, home)
		lose(remote.ErrOffline)
	}()
	return s.View.Moved.Until(connected, func() bool { return s.View.Position().Seq >= seq })
}

// Arrive returns once programs see the newest tree that a VA offers.
func (s *Syncer) Arrive(ctx context.Context, visit *dock.Visit) error {
	if err := During(ctx, visit, s.Home.Show(ctx, visit)); err != nil {
		return err
	}
	return s.Tree.Drain(ctx)
}

// During waits for done for as long as a visit lasts.
func During(ctx context.Context, visit *dock.Visit, done func() bool) error {
	tick := time.NewTicker(20 * time.Millisecond)
	defer tick.Stop()
	for !done() {
		select {
		case <-tick.C:
		case <-visit.Context().Done():
			return visit.Err()
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}
