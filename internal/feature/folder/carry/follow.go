package carry

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"time"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

const (
	followPoll = 500 * time.Millisecond
	// retryAfter is how long a round that left work undone stands, if nothing changes.
	retryAfter = 15 * time.Second
)

// A mark changes whenever the device may have something new to get.
type mark struct {
	sequence     uint64
	pending      int
	pendingBytes int64
	connected    bool
	rules        []api.HoardRule
}

func (j Job) mark(ctx context.Context) (mark, error) {
	s, err := control.Status(ctx, j.Mount)
	if err != nil {
		return mark{}, err
	}
	rules, err := control.Hoard(ctx, j.Mount, control.HoardChange{})
	return mark{s.Sequence, s.Pending, s.PendingBytes, s.Connected, rules}, err
}

// Follow fills the device whenever the volume changes or the device comes back,
// and calls tell with the result. It keeps to the first device that it fills,
// and holds it open only while it writes. It returns when ctx ends, when the
// mount does, or if the first fill fails for more than the device's absence.
func (j Job) Follow(ctx context.Context, tell func(Report, error)) error {
	for {
		before, err := j.mark(ctx)
		if err != nil {
			return unlessEnded(ctx, err)
		}
		report, id, err := j.fill(ctx)
		if ctx.Err() != nil || err != nil && j.only == [16]byte{} && !errors.Is(err, ErrAbsent) {
			return unlessEnded(ctx, err)
		}
		j.only = id
		tell(report, err)
		// A pending change can be rewritten without moving the mark.
		settled := err == nil && len(report.Failed) == 0 && before.pending == 0
		if err := j.awaitChange(ctx, before, settled, errors.Is(err, ErrAbsent)); err != nil {
			return unlessEnded(ctx, err)
		}
	}
}

func unlessEnded(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return nil
	}
	return err
}

// awaitChange returns when another round could have another result.
func (j Job) awaitChange(ctx context.Context, before mark, settled, absent bool) error {
	retry, device := time.Now().Add(retryAfter), j.glance()
	for {
		if !wake.Sleep(ctx, followPoll) {
			return ctx.Err()
		}
		now, err := j.mark(ctx)
		if err != nil || absent || !reflect.DeepEqual(now, before) || j.glance() != device || !settled && time.Now().After(retry) {
			return err
		}
	}
}

// glance returns something that differs once the device is pulled out, or has
// been filled elsewhere.
func (j Job) glance() (size int64) {
	if info, err := os.Stat(filepath.Join(j.Device, recordPath)); err == nil {
		return info.Size()
	}
	return -1
}
