package cache

import (
	"context"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// Knowing a hash gives no right to its content, and any writer can put a hash into a volume.
// So a block that came from a device, or that a program wrote here, is private: it is passed on
// to no one who merely asks for it, until Publish says that it is part of the volume.

func privateKey(ref content.Ref) []byte { return ref.AppendKey(table.Key(table.Private)) }

// TrackPrivate must come before any block is stored, in a cache that others may ask for blocks.
func (c *Cache) TrackPrivate() { c.tracksPrivate = true }

// PutPrivate is Put for a block that the volume's other users may have no right to.
func (c *Cache) PutPrivate(ref content.Ref, block []byte) {
	c.put(ref, block, true)
	c.NewPrivate.Raise()
}

// Shareable reports whether a block is on disk, and may go to any reader of the volume.
func (c *Cache) Shareable(ref content.Ref) bool {
	return c.isPublic(ref) || c.retained.Has(ref) && c.Has(ref)
}

func (c *Cache) isPublic(ref content.Ref) bool {
	// An eviction between the two questions would make a private block look public.
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.Has(ref) {
		return false
	}
	private, err := c.log.Has(privateKey(ref))
	return !private && err == nil
}

// forgetPrivate adds to b the removal of a block's mark, if it has one.
func (c *Cache) forgetPrivate(b *kv.Batch, ref content.Ref) {
	if private, _ := c.log.Has(privateKey(ref)); private {
		b.Delete(privateKey(ref))
	}
}

// Publish makes blocks shareable. If the disk fails they stay private, which harms no one.
func (c *Cache) Publish(refs []content.Ref) {
	var b kv.Batch
	for _, ref := range refs {
		c.forgetPrivate(&b, ref)
	}
	if len(b.Changes) == 0 {
		return
	}
	if err := c.log.Write(&b); err != nil {
		c.logger.Debug("cannot publish blocks", "error", err)
	}
}

// EachPrivate visits the private blocks, a page at a time. Visit may use the cache.
func (c *Cache) EachPrivate(ctx context.Context, visit func([]content.Ref) error) error {
	return kv.Pages(ctx, c.log, table.Key(table.Private), func(page []kv.Change) error {
		var refs []content.Ref
		for _, row := range page {
			if ref, ok := content.ParseKey(row.Key[1:]); ok {
				refs = append(refs, ref)
			}
		}
		return visit(refs)
	})
}
