package syncer

import (
	"context"
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
)

// Refresh makes the next use of the tree see the home's newest state. That use
// waits for the log, unless the link is lost first.
func (s *Syncer) Refresh(ctx context.Context) error {
	if s.Forked() {
		return ErrForked
	}
	s.Link.Retry()
	if _, away := s.Dock.Visit(); away == nil || !s.Link.State().Connected {
		return s.AwaitHead(ctx)
	}
	// The log is asked for only afterwards, or the answer could queue behind it.
	attempts := s.Link.State().Attempts
	greeting, err := s.hello(ctx)
	if errors.Is(err, remote.ErrOffline) {
		return s.AwaitHead(ctx)
	} else if err != nil {
		return err
	}
	return s.promise(ctx, greeting.Head.Seq, attempts)
}

// CatchUp returns once the tree shows the home's newest state, and holds no program back meanwhile.
func (s *Syncer) CatchUp(ctx context.Context) error {
	if s.Forked() {
		return ErrForked
	}
	s.Link.Retry()
	return s.AwaitHead(ctx)
}

// promise holds programs back until the view has reached a sequence number,
// which the home gave after the link had made so many attempts.
func (s *Syncer) promise(ctx context.Context, seq uint64, attempts int) error {
	if s.View.Position().Seq >= seq {
		return s.Tree.Drain(ctx)
	}
	return s.Tree.Expect(ctx, func(ctx context.Context) {
		if s.Follower.Hold.Held() {
			s.Follower.Hold.Refresh()
		}
		_ = s.Link.Do(ctx, func(home remote.Home) error {
			// The head is asked for again, since a new connection may lead to a restored home.
			if s.Link.State().Attempts != attempts {
				head, err := HeadOf(ctx, home)
				if err != nil {
					return err
				}
				seq = min(seq, head)
			}
			return s.awaitOn(ctx, home, seq)
		})
	})
}

// AwaitHead is CatchUp, but leaves a forked host where it is.
func (s *Syncer) AwaitHead(ctx context.Context) error {
	if s.Forked() {
		return nil
	} else if s.Follower.Hold.Held() {
		return s.refreshHeld(ctx)
	}
	for {
		if err := s.await(ctx, func() bool { return s.Link.State().Connected }); err != nil {
			return err
		}
		greeting, err := s.hello(ctx)
		if errors.Is(err, remote.ErrOffline) {
			continue
		}
		if err == nil {
			err = s.await(ctx, func() bool { return s.View.Position().Seq >= greeting.Head.Seq })
		}
		if err != nil {
			return err
		}
		return s.Tree.Drain(ctx)
	}
}

func (s *Syncer) refreshHeld(ctx context.Context) error {
	if visit, err := s.Dock.Visit(); err == nil {
		if err := s.Arrive(ctx, visit); err != nil {
			return err
		}
	}
	if err := s.awaitLog(ctx, s.Follower.Hold.Refresh()); err != nil {
		// The tree must not move later, when no one expects it. Programs at a barrier do.
		if !s.Tree.Expecting() {
			s.Follower.Hold.Withdraw()
		}
		return err
	}
	return s.Tree.Drain(ctx)
}

// CatchUpIfFollowing is CatchUp for a view that follows the log of a home in reach. It leaves any other where it is.
func (s *Syncer) CatchUpIfFollowing(ctx context.Context) error {
	if !s.Link.State().Connected || s.Follower.Hold.Held() {
		return nil
	}
	return s.AwaitHead(ctx)
}

// LogSince returns the records in the log after a position, and the sequence number of its head.
func (s *Syncer) LogSince(ctx context.Context, after volume.Position) (nodes []*volume.Node, head uint64, err error) {
	reached := errors.New("the head has been reached")
	err = s.Names.Do(ctx, func(home remote.Home) error {
		nodes, head = nil, after.Seq
		return home.Follow(ctx, after, false, func(entry volume.Entry) error {
			if len(entry.Results) == 0 {
				return reached
			}
			nodes, head = append(nodes, entry.Nodes...), head+1
			return nil
		})
	})
	if errors.Is(err, reached) {
		err = nil
	}
	return nodes, head, err
}
