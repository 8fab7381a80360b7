package cache

import (
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// Blocks are evicted by rank, lowest first, and by age within one. A hoarded
// block's rank is its priority, which is above these.
const (
	rankOnce   = -1
	rankReused = 0
)

// Usage describes the cache's space, in bytes.
type Usage struct {
	// Limit is the configured size, or less if the disk is short of room.
	Limit, Used, Pinned, Retained int64
	// spare is for names, for cleaning, and for reading.
	spare int64
}

// Room is how much more can be pinned or retained.
func (u Usage) Room() int64 { return u.Limit - u.spare - u.Pinned - u.Retained }

// loose counts what eviction may be able to free.
func (u Usage) loose() int64 { return u.Used - u.Pinned - u.Retained }

// Usage returns the present figures.
func (c *Cache) Usage() Usage {
	free, index := c.disk()
	used := c.log.Usage().Disk + c.incoming.Load() + index + c.log.Reserved()
	// The index needs room to grow, and the cleaner to copy.
	const reserve = 8 << 20
	limit, retained := c.limit, max(0, c.retained.Bytes()-c.twice.Load())
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.beside {
		limit += retained + c.pinned
	}
	limit = max(0, min(limit, used+free-reserve))
	// The room that the log holds counts towards the size too, and in a small cache would take most of the eighth.
	spare := min(limit, c.limit)/8 + min(2*c.margin, min(limit, c.limit)/16)
	return Usage{Limit: limit, Used: used, Pinned: c.pinned, Retained: retained, spare: spare}
}

func useKey(ref content.Ref) uint64 { return binary.LittleEndian.Uint64(ref.Digest[:]) }

// Touch notes a use of a block. One used again outlasts those used once, so a
// long scan does not flush the working set.
func (c *Cache) Touch(ref content.Ref) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.uses[useKey(ref)] = min(c.uses[useKey(ref)]+1, 2)
}

// Prefer gives priorities, all above zero, to blocks that are to be evicted
// last. With only, all other blocks lose theirs.
func (c *Cache) Prefer(ranks map[content.Ref]int, only bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if only || c.ranks == nil {
		c.ranks = map[content.Ref]int{}
	}
	maps.Copy(c.ranks, ranks)
}

// Pause puts off all eviction until resume is called.
func (c *Cache) Pause() (resume func()) {
	c.pausing.Lock()
	return c.pausing.Unlock
}

// Run evicts in the background, so that writers seldom have to.
func (c *Cache) Run(ctx context.Context) {
	for {
		needed := c.crowded.Next()
		c.evict()
		// This makes the held room whole again once uploads have freed some, or gives back what is no longer needed.
		_ = c.Admit(NewWork, 0)
		select {
		case <-needed:
		case <-ctx.Done():
			return
		}
	}
}

// The marks, in segments below the limit. At full, writers wait; cleaning
// itself needs the room above it. Eviction starts at crowded and ends at roomy.
const (
	full    = 3
	crowded = 5
	roomy   = 7
)

func (c *Cache) mark(u Usage, segments int64) int64 {
	return u.Limit - min(segments*SegmentSize(c.limit), segments*u.Limit/16)
}

func (c *Cache) makeRoom() {
	if u := c.Usage(); u.Used > c.mark(u, full) {
		c.evict()
	} else if log := c.log.Usage(); u.Used > c.mark(u, crowded) || log.Disk > 2*log.Live+8*SegmentSize(c.limit) {
		c.crowded.Raise()
	}
}

func (c *Cache) evict() {
	c.pausing.RLock()
	defer c.pausing.RUnlock()
	c.evicting.Lock()
	defer c.evicting.Unlock()
	if c.stuck > 0 && c.Usage().loose() < c.stuck+SegmentSize(c.limit) {
		return
	}
	if err := c.evictExcess(); err != nil {
		c.logger.Warn("cannot make room in the cache", "error", err)
	}
}

// evictExcess needs the evicting lock.
func (c *Cache) evictExcess() error {
	c.stuck = 0
	err := c.log.Compact()
	u := c.Usage()
	if u.Used <= c.mark(u, crowded) && err == nil {
		return nil
	}
	// What is written meanwhile must not count, or it would push hoarded blocks out.
	excess := u.Used - c.mark(u, roomy)
	for _, rank := range c.rankOrder() {
		if rank > rankReused {
			excess = min(excess, c.Usage().Used-c.mark(u, crowded))
		}
		var evictErr error
		excess, evictErr = c.evictUpTo(rank, excess)
		err = errors.Join(err, evictErr)
	}
	if u = c.Usage(); excess > 0 && u.Used > c.mark(u, crowded) {
		c.stuck = u.loose()
	}
	return err
}

func (c *Cache) rankOrder() []int {
	c.mu.Lock()
	defer c.mu.Unlock()
	ranks := map[int]bool{rankOnce: true, rankReused: true}
	for _, rank := range c.ranks {
		ranks[rank] = true
	}
	return slices.Sorted(maps.Keys(ranks))
}

// evictUpTo goes through the segments from the oldest until it has freed
// excess bytes, and returns how many it has not.
func (c *Cache) evictUpTo(rank int, excess int64) (int64, error) {
	var (
		emptied []uint64
		copied  int64
	)
	for _, segment := range c.log.Segments() {
		if excess <= 0 {
			break
		}
		var blocks []content.Ref
		if err := c.log.LiveBlobs(segment.ID, func(key []byte, _ int) {
			if ref, ok := content.ParseKey(key[1:]); ok {
				blocks = append(blocks, ref)
			}
		}); err != nil {
			return excess, err
		}
		freed, err := c.evictFrom(blocks, rank, segment.Size/8-(segment.Size-segment.Live))
		if err != nil {
			return excess, err
		}
		if freed += segment.Size - segment.Live; freed < segment.Size/8 {
			continue
		}
		emptied, excess = append(emptied, segment.ID), excess-freed
		// Survivors take room twice until their segment is gone.
		if copied += segment.Size - freed; copied > segment.Size/2 {
			if err := c.log.Clean(emptied...); err != nil {
				return excess, err
			}
			emptied, copied = nil, 0
		}
	}
	if len(emptied) == 0 {
		return excess, nil
	}
	return excess, c.log.Clean(emptied...)
}

// evictFrom deletes those of a segment's blocks that rank no higher than rank,
// unless that would free too little to be worth copying the rest.
func (c *Cache) evictFrom(blocks []content.Ref, rank int, worthwhile int64) (freed int64, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var b kv.Batch
	for _, ref := range blocks {
		has := rankOnce
		if hoarded, ok := c.ranks[ref]; ok {
			has = hoarded
		} else if c.uses[useKey(ref)] > 1 {
			has = rankReused
		}
		// Being spared costs a block its history, so old favourites fade.
		if delete(c.uses, useKey(ref)); has <= rank && c.pins[ref] == 0 && !c.retained.Has(ref) {
			b.Delete(key(ref))
			c.forgetPrivate(&b, ref)
			freed += int64(ref.BlockSize() + len(key(ref)))
		}
	}
	if freed < worthwhile {
		return 0, nil
	}
	return freed, c.log.Write(&b)
}
