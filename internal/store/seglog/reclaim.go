package seglog

import (
	"cmp"
	"context"
	"slices"

	"github.com/caravanfs/caravanfs/internal/store/seglog/disk"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/segment"
)

// Reclaim cleans every segment that is a quarter dead, the open one too, and
// returns by how much that has shrunk the log. If the disk is still full, it goes on with those that have less to give.
func (l *Log) Reclaim(ctx context.Context) (int64, error) {
	freed, err := l.reclaim(ctx, 4)
	if err != nil || l.checkpointer.reserve.Refill(segment.Ordinary) == nil {
		return freed, err
	}
	more, err := l.reclaim(ctx, 32)
	if disk.IsFull(err) {
		// It was worth a try.
		err = nil
	}
	return freed + more, err
}

// reclaim cleans the segments of which at least one part in so many is dead.
func (l *Log) reclaim(ctx context.Context, parts int64) (freed int64, err error) {
	// Each step gives its room back, which the next may need.
	const step = 8
	if err := l.checkpointer.do(l.checkpointer.settle); err != nil {
		return 0, err
	}
	var sparse []Segment
	for _, info := range l.catalog.All() {
		// A summary and the marks are dead from the start, which must not count in a small segment.
		if dead := info.End - info.Live; parts*dead >= info.End && (dead >= 4<<10 || info.Live == 0 && info.Sealed) {
			if sparse = append(sparse, Segment{info.ID, info.Size, info.Live}); !info.Sealed {
				l.Seal()
			}
		}
	}
	slices.SortFunc(sparse, func(a, b Segment) int { return cmp.Compare(a.Live, b.Live) })
	for some := range slices.Chunk(sparse, step) {
		var (
			ids  []uint64
			dead int64
		)
		for _, s := range some {
			ids, dead = append(ids, s.ID), dead+s.Size-s.Live
		}
		if err := context.Cause(ctx); err != nil {
			return freed, err
		} else if err := l.Clean(ids...); err != nil {
			return freed, err
		}
		freed += dead
	}
	return freed, nil
}
