package upkeep

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/server/internal/accounts"
)

// lookEvery bounds the delay after a failure, a lost notice or a step of the clock.
const lookEvery = time.Minute

// A turn is one period of one volume's schedule.
type turn struct {
	volume   uint32
	schedule home.Schedule
	period   time.Time
}

// RunSchedules makes each snapshot as it falls due, until ctx ends.
func (s *Site) RunSchedules(ctx context.Context, news kv.Shared, logger *slog.Logger) {
	changed := make(chan struct{}, 1)
	defer news.Watch(home.SchedulesTopic, func() {
		select {
		case changed <- struct{}{}:
		default:
		}
	})()
	for done := (map[turn]bool{}); ctx.Err() == nil; {
		next, err := s.runDue(ctx, done, time.Now())
		if err != nil && ctx.Err() == nil {
			logger.Error("a scheduled snapshot failed, and will be tried again", "error", err)
		}
		select {
		case <-time.After(time.Until(next)):
		case <-changed:
		case <-ctx.Done():
		}
	}
}

// runDue leaves in done the turns that have been taken and still last, and returns when to look again.
func (s *Site) runDue(ctx context.Context, done map[turn]bool, now time.Time) (next time.Time, _ error) {
	for t := range done {
		if !t.schedule.Period(now).Equal(t.period) {
			delete(done, t)
		}
	}
	next = now.Add(lookEvery)
	entries, failed := s.Volumes()
	for _, entry := range entries {
		v, schedules, err := s.schedulesOf(ctx, entry)
		for _, schedule := range schedules {
			t := turn{entry.Number, schedule, schedule.Period(now)}
			if end := t.period.Add(schedule.Every); end.Before(next) {
				next = end
			}
			if !done[t] && err == nil {
				err = v.Schedules.Run(schedule, now)
				done[t] = err == nil
			}
		}
		// One volume's trouble must not cost the others their snapshots.
		if err != nil && !errors.Is(err, home.ErrDeleted) {
			failed = errors.Join(failed, fmt.Errorf("%s: %w", entry.Name, err))
		}
	}
	return next, failed
}

func (s *Site) schedulesOf(ctx context.Context, entry accounts.Volume) (*home.Volume, []home.Schedule, error) {
	v, err := s.Open(entry)
	if err != nil {
		return nil, nil, err
	}
	schedules, err := v.Schedules.List(ctx)
	return v, schedules, err
}
