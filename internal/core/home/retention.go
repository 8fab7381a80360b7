package home

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

var errOvertaken = errors.New("another collection of the volume has begun meanwhile")

// Retention decides how much of a volume's past stays, and collects the rest. A pin is
// always a cache's claim on that past.
type Retention struct{ part }

// CollectOptions say what a collection keeps, besides the present, snapshots and what pins hold.
type CollectOptions struct {
	Now time.Time
	// History is how far back every state is kept, and Uploads how long a block is that nothing names.
	History, Uploads time.Duration
	// Patience is how long to wait for connected caches to move their pins on.
	Patience time.Duration
}

// Collected says what a collection has removed.
type Collected struct {
	// Horizon is the first of the states that are all still kept.
	Horizon uint64
	// Versions counts records of nodes, and Bytes those of the Blocks.
	Versions, Blocks, Bytes int64
	// HeldBy has the pins without which more might have gone.
	HeldBy []Pin
}

// A cut is the last entry and the last receipt that need not be kept.
type cut struct{ seq, receipts uint64 }

func (c cut) heldBy(p Pin) bool { return p.Seq < c.seq || p.Receipts < c.receipts }

// A collection is one run. It may stop anywhere, and the next finishes its work.
type collection struct {
	Retention
	Collected
	ctx   context.Context
	kept  *retained
	marks *marks
	// onlyAwaited has the content that is kept for no version, but for the return of a lost host.
	onlyAwaited []content.Ref
}

// Collect removes the versions and the content that need not be kept, while others commit.
func (rt Retention) Collect(ctx context.Context, r CollectOptions) (Collected, error) {
	c := &collection{Retention: rt, ctx: ctx}
	wanted, err := c.cutByTime(r)
	if err == nil {
		err = c.poll(r, wanted)
	}
	if err == nil {
		err = c.noteStandIns()
	}
	if err == nil {
		c.kept, err = rt.reviseRetained(func(s *section, kept *retained) error { return c.plan(s, kept, r.Now, wanted) })
	}
	if err != nil {
		return c.Collected, err
	}
	// Content goes first, since a full disk has room for few deletions.
	errContent := c.sweepContent()
	if errContent != nil && !errors.Is(errContent, ErrUnsure) {
		return c.Collected, errContent
	}
	for _, step := range []func() error{c.thinNodes, c.thinNames, c.trimLog, c.dropReceipts, rt.store.Sync} {
		if err := step(); err != nil {
			return c.Collected, err
		}
	}
	return c.Collected, errContent
}

func (c *collection) cutByTime(r CollectOptions) (wanted cut, err error) {
	if err := c.log.Refresh(); err != nil {
		return wanted, err
	}
	head, _ := c.log.Head()
	seq, errLog := c.lastBefore(tableLog, c.log.Horizon(), r.Now, r.History)
	receipts, errReceipts := c.lastBefore(tableReceipts, 0, r.Now, max(r.History, r.Uploads))
	return cut{min(seq, head.Seq), receipts}, errors.Join(errLog, errReceipts)
}

// lastBefore returns the number of the last row in the run after a given one that is older than age.
func (c *collection) lastBefore(table byte, after uint64, now time.Time, age time.Duration) (uint64, error) {
	last := after
	err := c.store.Scan(c.numbered(table, after+1), kv.End(c.key(table)), func(key, value []byte) bool {
		written := timeOf(value)
		old := !written.After(now.Add(-age))
		if old {
			last = numberOf(key)
		}
		// A row from when a clock was far ahead must not hold back those after it.
		return old || written.Sub(now) > 24*time.Hour
	})
	return last, err
}

// poll gives the caches that are in the way a moment to say that they have moved on.
func (c *collection) poll(r CollectOptions, wanted cut) error {
	for deadline, asked := time.Now().Add(r.Patience), false; time.Now().Before(deadline); asked = true {
		if pins, err := c.Pins(r.Now); err != nil || !slices.ContainsFunc(pins, wanted.heldBy) {
			return err
		}
		if !asked {
			if _, err := c.reviseRetained(func(_ *section, kept *retained) error {
				kept.polls++
				return nil
			}); err != nil {
				return err
			}
		}
		select {
		case <-time.After(20 * time.Millisecond):
		case <-c.ctx.Done():
			return context.Cause(c.ctx)
		}
	}
	return nil
}

// plan decides what is kept. From the end of its section on, nothing else can be pinned, named or read.
func (c *collection) plan(s *section, kept *retained, now time.Time, wanted cut) error {
	pins, err := s.retention().pinsUnder(s.key(tablePins))
	if err != nil {
		return err
	}
	floor := wanted
	for _, p := range pins {
		// The row of one that no longer holds stays, or a cache that is stuck would make it anew.
		if p.Holds(now) && wanted.heldBy(p) {
			floor, c.HeldBy = cut{min(floor.seq, p.Seq), min(floor.receipts, p.Receipts)}, append(c.HeldBy, p)
		}
	}
	slices.SortFunc(c.HeldBy, func(a, b Pin) int { return cmp.Compare(a.Seq, b.Seq) })
	points, err := s.retention().snapshotsSince(floor.seq)
	// A fork may be at a snapshot that has lost its name.
	points = append(points, slices.DeleteFunc(slices.Clone(kept.points), func(point uint64) bool { return point < floor.seq })...)
	horizon := max(kept.horizon, floor.seq)
	points = slices.DeleteFunc(points, func(point uint64) bool { return point >= horizon || !kept.has(point) })
	slices.Sort(points)
	kept.horizon, kept.points, kept.receipts = horizon, slices.Compact(points), max(kept.receipts, floor.receipts)
	c.Horizon, c.marks = horizon, newMarks(cut{s.head.Seq, kept.receipts})
	return err
}

// snapshotsSince returns the states that have had a name at any time from seq on.
func (rt Retention) snapshotsSince(seq uint64) (states []uint64, err error) {
	var rows spans
	prefix := volume.Snapshots.AppendKey(rt.key(tableNames))
	err = rt.store.Scan(prefix, kv.End(prefix), func(key, value []byte) bool {
		if end, _ := rows.until(key); end > seq && len(value) > 0 {
			states = append(states, volume.IDFromKey(value).Era().Seq())
		}
		return true
	})
	return states, err
}

// step writes what change adds to a batch, unless another collection has taken over.
func (c *collection) step(change func(*section, *kv.Batch) error) error {
	if err := context.Cause(c.ctx); err != nil {
		return err
	}
	return c.log.locked(func(s *section) error {
		var b kv.Batch
		if c.log.retained().edition != c.kept.edition {
			return errOvertaken
		} else if err := change(s, &b); err != nil || len(b.Changes) == 0 {
			return err
		}
		return s.store.Write(&b)
	})
}

// write is a step with changes that do not depend on what others have done since the plan.
func (c *collection) write(changes *kv.Batch) error {
	if len(changes.Changes) == 0 {
		return nil
	}
	return c.step(func(_ *section, b *kv.Batch) error {
		*b = *changes
		return nil
	})
}

// Purge removes all that a deleted volume has left under prefix.
func Purge(ctx context.Context, store kv.Store, prefix []byte) error {
	// The blocks go first here too.
	for _, part := range [][]byte{tables{prefix: prefix}.key(tableBlocks), prefix} {
		if err := kv.Pages(ctx, store, part, func(page []kv.Change) error {
			var b kv.Batch
			for _, row := range page {
				b.Delete(row.Key)
			}
			return store.Write(&b)
		}); err != nil {
			return err
		}
	}
	return nil
}
