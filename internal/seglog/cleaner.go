package seglog

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/internal/seglog/disk"
	"github.com/caravanfs/caravanfs/internal/seglog/internal/record"
	"github.com/caravanfs/caravanfs/internal/seglog/internal/segment"
)

// maxMove bounds the bytes that the cleaner copies while it holds writers back.
const maxMove = 512 << 10

// The cleaner empties and removes segments, one call at a time. It takes the
// keeper's lock in short turns, so that checkpoints go on beside it.
type cleaner struct {
	keeper   *keeper
	disk     Disk
	moveSize int64

	mu sync.Mutex
}

func (c *cleaner) compact() error {
	k := c.keeper
	if err := k.do(k.settle); err != nil {
		return err
	}
	var ids []uint64
	for _, info := range k.catalog.All() {
		if info.Sealed && 2*info.Live <= info.End {
			ids = append(ids, info.ID)
		}
	}
	return c.clean(ids)
}

func (c *cleaner) clean(ids []uint64) error {
	if len(ids) == 0 {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	victims, err := c.choose(ids)
	if err != nil {
		return err
	}
	for len(victims) > 0 {
		emptied := 0
		for ; emptied < len(victims); emptied++ {
			if err = c.empty(victims[emptied]); err != nil {
				break
			}
		}
		if emptied == 0 {
			return err
		}
		if err := c.remove(victims[:emptied]); err != nil {
			return err
		}
		// On a full disk, the segments just removed make room for the next.
		if !disk.IsFull(err) {
			return err
		}
		victims = victims[emptied:]
	}
	return nil
}

// choose returns the segments that exist, those that need least room first.
func (c *cleaner) choose(ids []uint64) ([]segment.Info, error) {
	k := c.keeper
	if err := k.do(k.settle); err != nil {
		return nil, err
	}
	var victims []segment.Info
	for _, id := range slices.Compact(slices.Sorted(slices.Values(ids))) {
		info, ok := k.catalog.Get(id)
		if ok && !info.Sealed {
			return nil, fmt.Errorf("cannot clean %s: it is still being written", segment.Name(id))
		} else if ok {
			victims = append(victims, info)
		}
	}
	slices.SortStableFunc(victims, func(a, b segment.Info) int { return cmp.Compare(a.Live, b.Live) })
	return victims, nil
}

// empty leaves a segment with no live record.
func (c *cleaner) empty(info segment.Info) error {
	k := c.keeper
	if info.Live > 0 {
		var listed []*record.Record
		if err := k.files.Read(info.ID, func(r *record.Reader) error {
			return r.List(info.End, func(rec *record.Record) error {
				listed = append(listed, rec)
				return nil
			})
		}); err != nil {
			return err
		}
		if err := c.moveAll(listed); err != nil {
			return err
		}
	}
	strays, err := c.strays(info.ID)
	if err != nil {
		return err
	}
	return c.moveAll(strays)
}

// strays returns the live records that damage hid from a segment's listing.
func (c *cleaner) strays(id uint64) (strays []*record.Record, err error) {
	k := c.keeper
	err = k.do(func() error {
		if err := k.settle(); err != nil || k.table.LiveBytes(id) == 0 {
			return err
		}
		return k.withIndex(func() error {
			strays = nil
			return k.index.Scan(nil, nil, func(rec *record.Record) bool {
				if rec.Segment == id {
					strays = append(strays, &record.Record{Key: bytes.Clone(rec.Key), Segment: id, Seq: rec.Seq, Length: rec.Length})
				}
				return true
			})
		})
	})
	return strays, err
}

func (c *cleaner) moveAll(records []*record.Record) error {
	for len(records) > 0 {
		if err := c.keeper.do(func() (err error) {
			records, err = c.moveSome(records)
			return err
		}); err != nil {
			return err
		}
	}
	return nil
}

// moveSome copies one batch of live records, and returns the rest. The keeper's
// lock keeps the index from being frozen between the lookups and the write.
func (c *cleaner) moveSome(records []*record.Record) ([]*record.Record, error) {
	k := c.keeper
	var copies []kv.Change
	for size := int64(0); len(records) > 0 && size < c.moveSize; records = records[1:] {
		if !k.table.IsLive(records[0]) {
			continue
		}
		change, live, err := c.copyOf(records[0])
		if err != nil {
			return nil, err
		}
		if live {
			copies, size = append(copies, change), size+records[0].Size()
		}
	}
	made, err := k.intake.move(copies)
	if err != nil {
		return nil, err
	}
	for _, change := range made {
		if change.Action == kv.Delete {
			k.losses.add(change.Key)
		}
	}
	if k.intake.checkpointIsDue() {
		err = k.checkpoint()
	}
	return records, err
}

// copyOf returns the change that moves a live record, or drops a damaged blob.
// A small value comes from the index, which heals any damage to it in the log.
func (c *cleaner) copyOf(rec *record.Record) (change kv.Change, live bool, err error) {
	k := c.keeper
	var newest record.Record
	err = k.withIndex(func() (err error) {
		newest, live, err = k.index.Get(rec.Key)
		return err
	})
	if err != nil || !live || newest.Seq != rec.Seq {
		return change, false, err
	}
	if newest.Kind == record.Put {
		return kv.Change{Action: kv.Put, Key: rec.Key, Value: newest.Value}, true, nil
	}
	value, err := k.files.ReadValue(&newest)
	if errors.Is(err, kv.ErrDamaged) {
		return kv.Change{Action: kv.Delete, Key: rec.Key}, true, nil
	}
	return kv.Change{Action: kv.PutBlob, Key: rec.Key, Value: value}, true, err
}

// remove deletes emptied segments. Both checkpoint files must first be past
// them: replay from an older one would need their deletions.
func (c *cleaner) remove(emptied []segment.Info) error {
	k := c.keeper
	return k.do(func() error {
		if err := k.checkpointTo(2); err != nil {
			return err
		}
		for _, info := range emptied {
			if live := k.table.LiveBytes(info.ID); live != 0 {
				return fmt.Errorf("%s still has %d live bytes after cleaning: %w", segment.Name(info.ID), live, kv.ErrDamaged)
			}
			if err := k.files.Remove(info.ID); err != nil {
				return err
			}
			k.catalog.Remove(info.ID)
			k.table.Forget(info.ID)
		}
		return c.disk.Sync()
	})
}
