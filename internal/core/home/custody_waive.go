package home

import (
	"context"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// nobody has the promises for files that were replaced or deleted before their content came. To
// checks, backups and collections those past versions are then like a lost host's: absent, and not damaged.
var nobody = volume.Keeper{Lost: true}

// IsWaived reports whether some keepers of a file stand for content that was never uploaded.
func IsWaived(keepers []volume.Keeper) bool {
	return len(keepers) > 0 && !slices.ContainsFunc(keepers, func(k volume.Keeper) bool { return k.ID != nobody.ID })
}

// Waive takes back a host's promises for those of some files that neither the present nor a snapshot has.
func (cu Custody) Waive(ctx context.Context, k volume.Keeper, files []content.Ref) error {
	searched := cu.log.Now().seq
	unused, err := cu.unused(ctx, files, searched)
	if err != nil {
		return err
	}
	return cu.log.durably(func(s *section, b *kv.Batch) error {
		if _, err := s.custody().recognise(k); err != nil {
			return err
		}
		// The search was made outside the section.
		for seq := searched + 1; seq <= s.head.Seq; seq++ {
			entry, err := s.at(seq).entry()
			if err != nil {
				return err
			}
			for _, n := range entry.Nodes {
				if n.Live() {
					delete(unused, n.Content)
				}
			}
		}
		for file := range unused {
			if promised, err := s.store.Has(s.custody().promiseKey(file, k.ID)); err != nil {
				return err
			} else if promised {
				b.Need = kv.Removal
				b.Delete(s.custody().promiseKey(file, k.ID))
				s.custody().putPromise(b, file, nobody.ID, volume.Sound)
			}
		}
		return nil
	})
}

// unused returns those of some files that no snapshot has, nor any state from now on. It reads all versions.
func (cu Custody) unused(ctx context.Context, files []content.Ref, now uint64) (map[content.Ref]bool, error) {
	unused := map[content.Ref]bool{}
	for _, file := range files {
		unused[file] = true
	}
	snapshots, err := Retention(cu).snapshotsSince(now)
	if err != nil {
		return nil, err
	}
	var rows spans
	return unused, kv.Each(ctx, cu.store, cu.key(tableNodes), func(key, value []byte) error {
		end, _ := rows.until(key)
		n, err := volume.DecodeNode(value)
		if err != nil || !n.Live() || !unused[n.Content] {
			return nil // a damaged row names nothing, and is for Verify
		}
		if end > now || slices.ContainsFunc(snapshots, func(seq uint64) bool { return n.Seq <= seq && seq < end }) {
			delete(unused, n.Content)
		}
		return nil
	})
}
