package seglog

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog/disk"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/segment"
)

// maxMove bounds the bytes that the cleaner copies while it holds writers back.
const maxMove = 512 << 10

const bothFiles = 2

// The cleaner empties and removes segments, one call at a time. It takes the
// checkpointer's lock in short turns, so that checkpoints go on beside it.
type cleaner struct {
	checkpointer *checkpointer
	disk         Disk
	moveSize     int64

	mu sync.Mutex
}

func (c *cleaner) compact() error {
	cp := c.checkpointer
	if err := cp.do(cp.settle); err != nil {
		return err
	}
	var ids []uint64
	for _, info := range cp.catalog.All() {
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
	cp := c.checkpointer
	if err := cp.do(cp.settle); err != nil {
		return nil, err
	}
	var victims []segment.Info
	for _, id := range slices.Compact(slices.Sorted(slices.Values(ids))) {
		info, ok := cp.catalog.Get(id)
		if ok && !info.Sealed {
			return nil, fmt.Errorf("cannot clean %s: it is still being written", segment.Name(id))
		} else if ok {
			victims = append(victims, info)
		}
	}
	slices.SortStableFunc(victims, func(a, b segment.Info) int { return cmp.Compare(a.Live, b.Live) })
	return victims, nil
}

// empty moves the live records that a segment lists.
func (c *cleaner) empty(info segment.Info) error {
	if info.Live == 0 {
		return nil
	}
	var listed []*record.Record
	if err := c.checkpointer.files.Read(info.ID, func(r *record.Reader) error {
		return r.List(info.End, func(rec *record.Record) error {
			listed = append(listed, rec)
			return nil
		})
	}); err != nil {
		return err
	}
	return c.moveAll(listed)
}

// strays returns the live records that damage hid from the segments' listings.
func (c *cleaner) strays(emptied []segment.Info) (strays []*record.Record, err error) {
	cp := c.checkpointer
	if err := cp.settle(); err != nil {
		return nil, err
	}
	suspects := map[uint64]bool{}
	for _, info := range emptied {
		if cp.table.LiveBytes(info.ID) != 0 {
			suspects[info.ID] = true
		}
	}
	if len(suspects) == 0 {
		return nil, nil
	}
	err = cp.withIndex(func() error {
		strays = nil
		return cp.index.Scan(nil, nil, func(rec *record.Record) bool {
			if suspects[rec.Segment] {
				stray := *rec
				stray.Key, stray.Value = bytes.Clone(rec.Key), nil
				strays = append(strays, &stray)
			}
			return true
		})
	})
	return strays, err
}

func (c *cleaner) moveAll(records []*record.Record) error {
	for len(records) > 0 {
		if err := c.checkpointer.do(func() (err error) {
			records, err = c.moveSome(records)
			return err
		}); err != nil {
			return err
		}
	}
	return nil
}

// moveSome copies one batch of live records, and returns the rest. The checkpointer's
// lock keeps the index from being frozen between the lookups and the write.
func (c *cleaner) moveSome(records []*record.Record) ([]*record.Record, error) {
	cp := c.checkpointer
	var copies []kv.Change
	for size := int64(0); len(records) > 0 && size < c.moveSize; records = records[1:] {
		if !cp.table.IsLive(records[0]) {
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
	made, err := cp.intake.move(copies)
	if err != nil {
		return nil, err
	}
	for _, change := range made {
		if change.Action == kv.Delete {
			cp.losses.add(change.Key)
		}
	}
	if cp.intake.checkpointIsDue() {
		err = cp.checkpoint()
	}
	return records, err
}

// copyOf returns the change that moves a live record, or drops a damaged blob.
// A small value comes from the index, which heals any damage to it in the log.
func (c *cleaner) copyOf(rec *record.Record) (change kv.Change, live bool, err error) {
	cp := c.checkpointer
	var newest record.Record
	err = cp.withIndex(func() (err error) {
		newest, live, err = cp.index.Get(rec.Key)
		return err
	})
	if err != nil || !live || newest.Seq != rec.Seq {
		return change, false, err
	}
	if newest.Kind == record.Put {
		return kv.Change{Action: kv.Put, Key: rec.Key, Value: newest.Value}, true, nil
	}
	value, err := cp.files.ReadValue(&newest)
	if errors.Is(err, kv.ErrDamaged) {
		return kv.Change{Action: kv.Delete, Key: rec.Key}, true, nil
	}
	return kv.Change{Action: kv.PutBlob, Key: rec.Key, Value: value}, true, err
}

// remove deletes emptied segments.
func (c *cleaner) remove(emptied []segment.Info) error {
	cp := c.checkpointer
	return cp.do(func() error {
		strays, err := c.strays(emptied)
		for err == nil && len(strays) > 0 {
			strays, err = c.moveSome(strays)
		}
		if err := errors.Join(err, cp.settle()); err != nil {
			return err
		}
		for _, info := range emptied {
			// What is live yet not in the index was dropped by a rebuild just before a crash.
			if cp.table.LiveBytes(info.ID) != 0 {
				cp.drop(info.ID, nil, [][]byte{nil})
			}
		}
		// Replay from a checkpoint before these segments would need their deletions.
		if err := cp.checkpointTo(bothFiles); err != nil {
			return err
		}
		cp.cleanings++
		for _, info := range emptied {
			if err := cp.files.Remove(info.ID); err != nil {
				return err
			}
			cp.catalog.Remove(info.ID)
			// Take back what cleaning has used, before another program takes it. There may not be enough yet.
			_ = cp.reserve.Refill(segment.Ordinary)
			cp.table.Forget(info.ID)
		}
		return c.disk.Sync()
	})
}
