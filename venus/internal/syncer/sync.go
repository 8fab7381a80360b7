package syncer

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

// Sync returns once the home has everything that was written on this host, open
// files included, and this host has caught up with the home. On a stationary
// volume the home gets only the names. With a deadline
// on ctx it keeps trying until then; without one it gives up once the home has
// been out of reach, or has failed to take the work, for as long as a dead link takes to show.
func (s *Syncer) Sync(ctx context.Context) error {
	if s.Forked() {
		return errors.Join(ErrForked, s.Store.Sync())
	}
	unsent, err := s.SendAll(ctx, s.await)
	if err == nil {
		err = s.AwaitHead(ctx)
	}
	if err == nil {
		err = s.awaitGolden(ctx)
	}
	if err == nil {
		err = s.Home.Flush(ctx)
	}
	if lost := outbox.LostPaths(s.Store.Damaged()); len(lost) > 0 && unsent == nil {
		unsent = fmt.Errorf("%s: the change was damaged in the cache, and is lost; cfs check --repair dismisses this", lost[0])
	}
	return cmp.Or(err, unsent)
}

// SendSound is SendAll for a caller that needs all of the work to go.
func (s *Syncer) SendSound(ctx context.Context) error {
	unsent, err := s.SendAll(ctx, s.await)
	return cmp.Or(err, unsent)
}

// awaitGolden waits until the home has the golden copies, unless they are meant to stay here.
func (s *Syncer) awaitGolden(ctx context.Context) error {
	var moving, damaged int
	err := s.await(ctx, func() bool {
		moving, damaged = s.Steward.Undelivered()
		return moving == 0
	})
	if err == nil && damaged > 0 {
		return fmt.Errorf("the only copies of %d files are damaged in the cache and cannot be uploaded; run cfs check", damaged)
	}
	return err
}

// SendAll publishes open files, and uses await to wait until the home has all
// work so far. It also says why some change of this host's cannot go, if so.
func (s *Syncer) SendAll(ctx context.Context, await func(context.Context, func() bool) error) (unsent, err error) {
	heldBack := s.Tree.HoldsBack()
	if err := s.Tree.SaveAll(true); err != nil {
		return nil, err
	}
	if err := s.Store.Sync(); err != nil {
		return nil, err
	}
	defer s.Tree.Hurry()()
	s.Link.Retry()
	s.Uploader.Retry()
	s.View.Outbox.SeekAgain()
	mark := s.View.Outbox.Mark()
	err = await(ctx, func() (drained bool) {
		drained, unsent = s.View.Outbox.Drained(mark)
		return drained
	})
	if heldBack && err == nil && !s.Tree.HoldsBack() {
		return s.SendAll(ctx, await)
	}
	_, torn := s.Tree.Torn()
	return cmp.Or(torn, unsent), err
}
