package repair

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/conflicts"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// RepairWith settles a conflict by giving the file merged content and deleting the copy. That is one
// operation, so a crash leaves either both sides or the result. It refuses if a side has changed since it was read.
func (r *Repairer) RepairWith(ctx context.Context, m api.Merged) (settled api.Conflict, err error) {
	name, _, err := r.prepare(ctx, m.Path)
	if err != nil {
		return settled, err
	}
	if err := r.prepareMerge(ctx, name); err != nil {
		return settled, err
	}
	if int64(len(m.Data)) > r.Cache.Usage().Room() {
		return settled, fetch.ErrNoRoom
	}
	// The blocks stay pinned here until the outbox has pinned them.
	var kept []content.Piece
	defer func() { r.Cache.ReleaseAll(kept) }()
	merged, err := store(r.Cache, m.Data, &kept)
	if err != nil {
		return settled, err
	}
	var dispute conflicts.Dispute
	err = r.View.With(func(tx *view.Tx) error {
		pair, err := pairAt(tx, name)
		if err != nil {
			return err
		} else if sidesOf(pair) != m.From {
			return errors.New("a side has changed meanwhile, so nothing is merged; try again")
		}
		dispute = pair.Dispute
		repair, err := pair.Merge(tx.Records(), merged, volume.TimeOf(time.Now()), r.Author.Sign)
		if err != nil {
			return err
		}
		return r.announce(tx, repair)
	})
	if err != nil {
		return settled, err
	}
	settled = r.describe(ctx, dispute)
	settled.Dropped = []string{settled.Path, settled.Copy}
	// The caller is about to delete what may be the only other copy of the user's work.
	return settled, cmp.Or(r.Syncer.Store.Sync(), r.Tree.Drain(ctx))
}

// store puts a file's content in the cache. It adds the blocks to pinned, which the caller releases.
func store(c *cache.Cache, data []byte, pinned *[]content.Piece) (content.Ref, error) {
	file, err := content.Split(bytes.NewReader(data), func(ref content.Ref, block []byte) error {
		err := c.Keep(ref, bytes.Clone(block))
		if err == nil {
			*pinned = append(*pinned, content.Piece{Ref: ref})
		}
		return err
	})
	return file.Ref, err
}
