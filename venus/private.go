package venus

import (
	"context"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

// publishWhatHomeHas lets peers have the private blocks that they could also get from the server.
func (v *Venus) publishWhatHomeHas(ctx context.Context) {
	const (
		// gather lets the blocks of one burst of reading go into one request.
		gather = 250 * time.Millisecond
		// askAgainAfter is for blocks that the server lacked, and may get later.
		askAgainAfter = 10 * time.Minute
	)
	lacked := map[content.Ref]bool{}
	for wake.Sleep(ctx, gather) {
		home, err := v.link.Await(ctx, nil)
		if err != nil {
			return
		}
		arrived, reconnected := v.cache.NewPrivate.Next(), v.link.Changed.Next()
		err = v.cache.EachPrivate(ctx, func(refs []content.Ref) error {
			return v.publishPage(ctx, home, refs, lacked)
		})
		if err != nil {
			v.options.Logger.Debug("cannot ask which blocks the server has", "error", err)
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
func (v *Venus) publishPage(
	ctx context.Context, home remote.Home, refs []content.Ref, lacked map[content.Ref]bool,
) error {
	// Pending work is published by its commit.
	refs = slices.DeleteFunc(refs, func(ref content.Ref) bool { return lacked[ref] || v.cache.Pinned(ref) })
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
	v.cache.Publish(held)
	return nil
}
