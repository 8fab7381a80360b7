package home

import (
	"fmt"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

func (c *collection) thinNodes() (err error) {
	c.Versions, err = c.thin(tableNodes, func(value []byte) bool {
		n, err := volume.DecodeNode(value)
		return err == nil && c.kept.forgets(n)
	})
	return err
}

func (c *collection) thinNames() error {
	_, err := c.thin(tableNames, func(value []byte) bool { return len(value) == 0 })
	return err
}

// thin removes the versions that hold in no kept state. One that says that there
// is nothing goes too, once no older one is left for it to hide.
func (c *collection) thin(table byte, isNothing func(value []byte) bool) (removed int64, err error) {
	var (
		rows spans
		// nothings are the kept rows of that kind since the last of another, within one key.
		nothings [][]byte
		b        kv.Batch
	)
	endKey := func() {
		for _, key := range nothings {
			b.Delete(key)
		}
		nothings = nil
	}
	flush := func() error {
		err := c.write(&b)
		if err == nil {
			removed, b = removed+int64(len(b.Changes)), kv.Batch{}
		}
		return err
	}
	if err := kv.Pages(c.ctx, c.store, c.key(table), func(page []kv.Change) error {
		for _, row := range page {
			end, newest := rows.until(row.Key)
			if newest {
				endKey()
			}
			switch version := versionOf(row.Key); {
			case c.kept.atOrAfter(version) >= end:
				b.Delete(row.Key)
			case version <= c.kept.horizon && isNothing(row.Value):
				nothings = append(nothings, row.Key)
			default:
				nothings = nil
			}
		}
		return flush()
	}); err != nil {
		return removed, err
	}
	endKey()
	err = flush()
	return removed, err
}

// trimLog leaves of the entries before the horizon only their chains, by which
// a cache of any age can still tell whether this is the history that it knows.
func (c *collection) trimLog() error {
	return c.dropUpTo(tableLog, c.kept.horizon, func(b *kv.Batch, page []kv.Change) error {
		var chains []byte
		for i, row := range page {
			record, err := decodeLogRecord(row.Value)
			if err != nil {
				return fmt.Errorf("log entry %d is malformed; run cfs check: %w", numberOf(row.Key), kv.ErrDamaged)
			}
			// Damage may have left a gap.
			if chains = append(chains, record.position.Chain[:]...); i == len(page)-1 || numberOf(page[i+1].Key) != numberOf(row.Key)+1 {
				b.Put(c.numbered(tableChains, numberOf(row.Key)), chains)
				chains = nil
			}
		}
		return nil
	})
}

func (c *collection) dropReceipts() error {
	return c.dropUpTo(tableReceipts, c.kept.receipts+1, func(*kv.Batch, []kv.Change) error { return nil })
}

// dropUpTo deletes a table's rows before a number. With each page of them goes what note adds.
func (c *collection) dropUpTo(table byte, end uint64, note func(*kv.Batch, []kv.Change) error) error {
	rows := kv.Range{From: c.key(table), To: c.numbered(table, end)}
	return kv.PagesOf(c.ctx, c.store, rows, func(page []kv.Change) error {
		var b kv.Batch
		for _, row := range page {
			b.Delete(row.Key)
		}
		if err := note(&b, page); err != nil {
			return err
		}
		return c.write(&b)
	})
}
