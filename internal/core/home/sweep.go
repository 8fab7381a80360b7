package home

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// sweepContent removes the blocks that no kept version and no kept receipt leads to, and the rows about them.
func (c *collection) sweepContent() error {
	steps := []func() error{c.markVersions, c.markAwaited, c.markStandIns, c.releaseBases, c.sweepDependents, c.sweepChunks}
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	suffixes := map[byte]int{
		tableLinks: 0, tablePromises: keeperIDSize, tableSetbacks: volume.IDSize, tableSHA1s: 0, tableWanted: 0,
		tableStandIns: volume.IDSize,
	}
	for table, suffix := range suffixes {
		if err := c.eachUnmarked(table, suffix, func(_ int64, rows []garbage) error { return c.remove(rows, false) }); err != nil {
			return err
		}
	}
	return c.stopAsking()
}

func (c *collection) markVersions() error {
	var rows spans
	return kv.Pages(c.ctx, c.store, c.key(tableNodes), func(page []kv.Change) error {
		for _, row := range page {
			if end, _ := rows.until(row.Key); c.kept.atOrAfter(versionOf(row.Key)) >= end {
				continue
			}
			n, err := volume.DecodeNode(row.Value)
			if err != nil {
				return fmt.Errorf("the record with the key %x is malformed; run cfs check: %w", row.Key, kv.ErrDamaged)
			} else if !c.kept.forgets(n) && n.MergedInto.IsZero() {
				c.marks.add(n.Content)
			}
		}
		return c.marks.descend(c.part)
	})
}

// A garbage is a row about content that was not marked when it was seen.
type garbage struct {
	key []byte
	ref content.Ref
	// depth is set for a block that is stored as a delta.
	depth int
}

// eachUnmarked goes through a table whose keys have a ref and then suffix more
// bytes. With each page's garbage it gives the size of all the page's blocks.
func (c *collection) eachUnmarked(table byte, suffix int, visit func(size int64, rows []garbage) error) error {
	prefix := c.key(table)
	return kv.Pages(c.ctx, c.store, prefix, func(page []kv.Change) error {
		var (
			rows []garbage
			size int64
		)
		for _, row := range page {
			ref, ok := content.ParseKey(row.Key[len(prefix):max(len(prefix), len(row.Key)-suffix)])
			if size += int64(ref.BlockSize()); ok && !c.marks.has(ref) {
				rows = append(rows, garbage{key: row.Key, ref: ref})
			}
		}
		return visit(size, rows)
	})
}

// sweepDependents removes the recipes from the top down, and each delta before its base. So holding a block always
// means holding all that it needs. It also corrects the ledger after damage or a restore, if no block has come meanwhile.
func (c *collection) sweepDependents() error {
	var (
		dependents []garbage
		total      int64
	)
	before, err := c.blocks().ledger()
	if err == nil {
		err = c.eachUnmarked(tableBlocks, 0, func(size int64, rows []garbage) error {
			total += size
			for _, row := range rows {
				row.depth = c.marks.links[row.ref].Depth()
				if row.ref.IsRecipe() || row.depth > 0 {
					dependents = append(dependents, row)
				}
			}
			return nil
		})
	}
	if err == nil && total != before.bytes {
		err = c.step(func(s *section, b *kv.Batch) error {
			now, err := s.blocks().ledger()
			if now == before {
				s.blocks().putLedger(b, ledger{total, now.receipts})
				b.Need = kv.Urgent
			}
			return err
		})
	}
	slices.SortFunc(dependents, func(a, b garbage) int {
		// Among chunks the size does not count, since one may rest on a larger one.
		bySize := cmp.Compare(max(b.ref.Size, content.ChunkSize), max(a.ref.Size, content.ChunkSize))
		return cmp.Or(bySize, cmp.Compare(b.depth, a.depth))
	})
	for some := range slices.Chunk(dependents, 1024) {
		if err == nil {
			err = c.remove(some, true)
		}
	}
	return err
}

func (c *collection) sweepChunks() error {
	return c.eachUnmarked(tableBlocks, 0, func(_ int64, rows []garbage) error { return c.remove(rows, true) })
}

// markLatest marks what has been committed and received so far.
func (c *collection) markLatest() error {
	head, _ := c.log.Head()
	if err := c.marks.catchUp(c.part, head.Seq); err != nil {
		return err
	}
	return c.marks.descend(c.part)
}

// remove deletes those rows that are still unmarked once every commit and upload
// so far has been. No other can come between that and the deletion.
func (c *collection) remove(rows []garbage, blocks bool) error {
	// Writers should not have to wait while recipes are read, unless they leave no moment for that.
	const politeTries = 8
	for try, done := 0, len(rows) == 0; !done; try++ {
		if err := c.markLatest(); err != nil {
			return err
		}
		var count, size int64
		if err := c.step(func(s *section, b *kv.Batch) (err error) {
			if err := c.marks.catchUp(s.part, s.head.Seq); err != nil || len(c.marks.unread) > 0 && try < politeTries {
				return err
			} else if err := c.marks.descend(s.part); err != nil {
				return err
			}
			done = true
			count, size, err = c.deleteUnmarked(s, b, rows, blocks)
			return err
		}); err != nil {
			return err
		}
		c.Blocks, c.Bytes = c.Blocks+count, c.Bytes+size
	}
	return nil
}

// deleteUnmarked counts what it deletes if that is blocks.
func (c *collection) deleteUnmarked(s *section, b *kv.Batch, rows []garbage, blocks bool) (count, size int64, err error) {
	for _, row := range rows {
		if !c.marks.has(row.ref) {
			b.Delete(row.key)
			if row.depth > 0 {
				b.Delete(s.blocks().linkKey(row.ref))
			}
			count, size = count+1, size+int64(row.ref.BlockSize())
		}
	}
	if !blocks || count == 0 {
		return 0, 0, nil
	}
	l, err := s.blocks().ledger()
	l.bytes -= size
	s.blocks().putLedger(b, l)
	return count, size, err
}
