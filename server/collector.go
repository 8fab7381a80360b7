package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/server/internal/accounts"
)

const (
	// DefaultHistory is how long history is kept until that is set.
	DefaultHistory = 30 * 24 * time.Hour
	// DefaultCollectEvery is how often it is collected until that is set.
	DefaultCollectEvery = 24 * time.Hour

	// longestLeap bounds the time that passes between two automatic collections,
	// so that a clock that jumps years ahead costs days of history.
	longestLeap = 7 * 24 * time.Hour
	// unpinnedUploads is the least that those leave to an import, which has no pin.
	unpinnedUploads = 24 * time.Hour
	pinPatience     = 2 * time.Second
)

// A regime says how a store is collected. It is in the store, so that all its
// servers agree, and a start without the flags does not shorten history.
type regime struct {
	history, every time.Duration
	// ran is when the last collection began, and clock what it took the time to be.
	ran, clock time.Time
}

func readRegime(store kv.Store) (regime, error) {
	value, err := store.Get([]byte(keyRegime))
	if errors.Is(err, kv.ErrNotFound) {
		return regime{history: DefaultHistory, every: DefaultCollectEvery}, nil
	} else if err != nil {
		return regime{}, err
	}
	r := wire.NewReader(value)
	return regime{time.Duration(r.Int()), time.Duration(r.Int()), time.UnixMilli(r.Int()), time.UnixMilli(r.Int())}, r.Close()
}

// A collector frees what a store need not keep.
type collector struct {
	store    *backing
	registry *registry
	logger   *slog.Logger
}

func (c *collector) changeRegime(change func(*regime)) (after regime, err error) {
	err = c.store.Exclusive(keyRegime, func(tx kv.Store) error {
		before, err := readRegime(tx)
		after = before
		if change(&after); err != nil || after == before {
			return err
		}
		var w wire.Writer
		for _, n := range []int64{int64(after.history), int64(after.every), after.ran.UnixMilli(), after.clock.UnixMilli()} {
			w.Int(n)
		}
		b := kv.Batch{Need: kv.Urgent}
		b.Put([]byte(keyRegime), w.Buf)
		return tx.Write(&b)
	})
	return after, err
}

// configure stores those of the settings that are given.
func (c *collector) configure(o Options) error {
	_, err := c.changeRegime(func(r *regime) {
		if r.ran.IsZero() {
			r.ran, r.clock = time.Now(), time.Now()
		}
		if o.History != nil {
			r.history = max(0, *o.History)
		}
		if o.CollectEvery != nil {
			r.every = max(0, *o.CollectEvery)
		}
	})
	if err != nil || o.History == nil && o.CollectEvery == nil {
		return err
	}
	return c.store.Sync()
}

// A round is one collection of the store.
type round struct {
	home.CollectOptions
	// only names the one volume whose history to collect, unless it is empty.
	only string
	// report hears of each volume. One's failure does not stop the others.
	report func(name string, collected home.Collected, failed error) error

	deletedVolumes int
	freed          int64
}

// collect fails with kv.ErrLeased while a backup, a check or another collection runs.
func (c *collector) collect(ctx context.Context, r *round, begin func() (proceed bool, err error)) error {
	ctx, release, err := c.store.Lease(ctx, collectionLease, true)
	if err != nil {
		return err
	}
	// Each step is safe without the lease, which only spares a backup a second attempt.
	defer func() { _ = release() }()
	if proceed, err := begin(); !proceed || err != nil {
		return err
	}
	start := time.Now()
	if err := c.makingRoom(ctx, r, func() error { return c.purge(ctx, r) }); err != nil {
		return err
	}
	d, err := c.registry.book.Since(time.Now())
	if err != nil {
		return err
	}
	for _, entry := range slices.DeleteFunc(d.Volumes(), func(v accounts.Volume) bool { return r.only != "" && v.Name != r.only }) {
		collected, err := c.collectVolume(ctx, r, entry)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		} else if errors.Is(err, home.ErrDeleted) {
			continue
		} else if err != nil {
			c.logger.Error("a volume could not be collected", "volume", entry.Name, "error", err)
		}
		if err := r.report(entry.Name, collected, err); err != nil {
			return err
		}
	}
	freed, err := c.store.reclaim(ctx)
	if r.freed += freed; err == nil {
		c.logger.Info("collected", "history", r.History, "freed", r.freed, "took", time.Since(start))
	}
	return err
}

// makingRoom repeats work that fills the disk, for as long as there is room to be got back in between.
func (c *collector) makingRoom(ctx context.Context, r *round, work func() error) error {
	for {
		err := work()
		if !errors.Is(err, syscall.ENOSPC) {
			return err
		}
		freed, _ := c.store.reclaim(ctx)
		if r.freed += freed; freed <= 0 {
			return err
		}
	}
}

func (c *collector) purge(ctx context.Context, r *round) error {
	return kv.Each(ctx, c.store, []byte(tableDiscarded), func(key, _ []byte) error {
		if err := home.Purge(ctx, c.store, key[len(tableDiscarded):]); err != nil {
			return fmt.Errorf("removing a deleted volume: %w", err)
		}
		r.deletedVolumes++
		return c.store.Write(&kv.Batch{Changes: []kv.Change{{Action: kv.Delete, Key: key}}})
	})
}

func (c *collector) collectVolume(ctx context.Context, r *round, entry accounts.Volume) (total home.Collected, err error) {
	v, err := c.registry.open(entry)
	if err != nil {
		return total, err
	}
	err = c.makingRoom(ctx, r, func() error {
		more, err := v.Retention.Collect(ctx, r.CollectOptions)
		more.Versions, more.Blocks, more.Bytes = total.Versions+more.Versions, total.Blocks+more.Blocks, total.Bytes+more.Bytes
		total = more
		return err
	})
	return total, err
}

// run collects whenever that is due, unless another server gets there first.
func (c *collector) run(ctx context.Context) {
	for again := false; ; {
		pause := time.Minute
		if r, err := readRegime(c.store); err == nil && r.every > 0 {
			pause = min(pause, max(r.every/2, 100*time.Millisecond))
			if again || r.isDue() {
				err := c.collectOnSchedule(ctx, again)
				if again = errors.Is(err, kv.ErrUnavailable); err != nil && ctx.Err() == nil && !errors.Is(err, kv.ErrLeased) {
					c.logger.Error("the store could not be collected", "error", err)
				}
			}
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
	}
}

// begin moves the clock towards now.
func (r *regime) begin(now time.Time) {
	leap := longestLeap + min(r.every, 365*24*time.Hour)
	r.ran, r.clock = now, r.clock.Add(max(-longestLeap, min(now.Sub(r.clock), leap)))
}

// atLeast returns now, unless that is earlier than the store has known it to be.
func (r regime) atLeast(now time.Time) time.Time {
	if now.Before(r.clock) {
		return r.clock
	}
	return now
}

func (r regime) isDue() bool { return r.every > 0 && time.Since(r.ran).Abs() >= r.every }

func (c *collector) collectOnSchedule(ctx context.Context, again bool) error {
	one := &round{report: func(_ string, _ home.Collected, failed error) error {
		if errors.Is(failed, kv.ErrUnavailable) {
			return failed
		}
		return nil
	}}
	return c.collect(ctx, one, func() (due bool, err error) {
		r, err := c.changeRegime(func(r *regime) {
			if due = again || r.isDue(); due {
				r.begin(time.Now())
			}
		})
		one.CollectOptions = home.CollectOptions{
			Now:     slices.MinFunc([]time.Time{r.clock, r.ran}, time.Time.Compare),
			History: r.history, Uploads: unpinnedUploads, Patience: pinPatience,
		}
		return due, err
	})
}
