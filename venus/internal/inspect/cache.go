package inspect

import (
	"context"
	"errors"
	"math"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/names"
)

func (in *Inspector) walkCached(ctx context.Context, at string, visit func(names.Visit) error) error {
	n, err := in.Lister.Resolve(ctx, at)
	if err != nil {
		return err
	}
	return in.Lister.Walk(ctx, n, names.Clean(at), math.MaxInt, false, visit)
}

// ListCache describes a path and all that is known below it.
func (in *Inspector) ListCache(ctx context.Context, at string, each func(api.CacheItem) error) error {
	return in.walkCached(ctx, at, func(n names.Visit) error {
		item := api.CacheItem{Path: n.Path, Folder: n.Kind == volume.Dir, Presence: api.Cached, Size: n.Content.Size, Cached: in.Cache.Present(n.Content)}
		switch {
		case n.Unlisted != nil || item.Cached == 0 && item.Size > 0:
			item.Presence = api.Missing
		case item.Cached < item.Size:
			item.Presence = api.Partial
		case in.View.Outbox.Pending(n.ID):
			item.Presence = api.Pending
		}
		return each(item)
	})
}

// Evict drops the content of a path and all below it from the cache, except
// what only this host has.
func (in *Inspector) Evict(ctx context.Context, at string) error {
	err := in.walkCached(ctx, at, func(n names.Visit) error {
		in.Tree.DropContent(n.ID)
		if in.View.Outbox.Pending(n.ID) {
			return nil
		}
		return in.Cache.Drop(n.Content)
	})
	return errors.Join(err, in.Store.Checkpoint(), in.Store.Compact(), in.Tree.Drain(ctx))
}
