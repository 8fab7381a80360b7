package check

import (
	"context"

	"github.com/caravanfs/caravanfs/internal/store/seglog"
)

// Log checks the records of a segment log on its disk, and with repair writes
// again those that only its index still has. Blobs are for Blocks, which must come first.
func Log(ctx context.Context, l *seglog.Log, repair bool, t *Tally) error {
	flawed, err := l.Scrub(ctx, func(puts int) { t.Add(Counts{Records: int64(puts)}) })
	if err == nil && repair {
		err = l.Heal(flawed...)
	}
	for _, id := range flawed {
		t.Found(Finding{Problem: "records in " + seglog.SegmentName(id) + " are damaged, and only the index has them", Repaired: repair && err == nil})
	}
	return err
}
