package backend

import (
	"context"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

// publishWhatHomeHas lets peers have the private blocks that they could also get from the server.
func (s *server) publishWhatHomeHas(ctx context.Context) {
	const (
		// gather lets the blocks of one burst of reading go into one request.
		gather = 250 * time.Millisecond
		// askAgainAfter is for blocks that the server lacked, and may get later.
		askAgainAfter = 10 * time.Minute
	)
	lacked := map[content.Ref]bool{}
	for wake.Sleep(ctx, gather) {
		home, err := s.Link.Await(ctx, nil)
		if err != nil {
			return
		}
		arrived, reconnected := s.Cache.NewPrivate.Next(), s.Link.Changed.Next()
		err = s.Cache.EachPrivate(ctx, func(refs []content.Ref) error {
			return s.publishPage(ctx, home, refs, lacked)
		})
		if err != nil {
			s.Logger.Debug("cannot ask which blocks the server has", "error", err)
		}
		select {
		case <-arrived:
		case <-reconnected:
			clear(lacked)
		case <-time.After(askAgainAfter):
			clear(lacked)
		case <-ctx.Done():
		}
	}
}

// publishPage adds to lacked the blocks that stay private, and does not ask about those again.
func (s *server) publishPage(
	ctx context.Context, home remote.Home, refs []content.Ref, lacked map[content.Ref]bool,
) error {
	// Pending work is published by its commit.
	refs = slices.DeleteFunc(refs, func(ref content.Ref) bool { return lacked[ref] || s.Cache.Pinned(ref) })
	if len(refs) == 0 {
		return nil
	}
	missing, err := home.Missing(ctx, refs)
	if err != nil {
		return err
	}
	var held []content.Ref
	for i, ref := range refs {
		if missing[i] {
			lacked[ref] = true
		} else {
			held = append(held, ref)
		}
	}
	s.Cache.Publish(held)
	return nil
}
