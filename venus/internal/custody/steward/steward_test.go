package steward

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/venus/internal/custody/golden"
)

type signs struct{ atomic.Uint64 }

func (s *signs) SignOfLife(context.Context) (string, error) { return fmt.Sprint(s.Load()), nil }

func (s *signs) Supplying(context.Context) error {
	s.Add(1)
	return nil
}

func TestHostsAreWaitedForAsLongAsTheyMakeProgressOrSayThatTheyWork(t *testing.T) {
	const patience, work = 4 * time.Second, time.Minute
	for name, c := range map[string]struct {
		progresses, reassures bool
		least                 time.Duration
	}{
		"silent":      {least: patience},
		"progressing": {progresses: true, least: work},
		"reassuring":  {reassures: true, least: work},
	} {
		synctest.Test(t, func(t *testing.T) {
			s, home, start := &Steward{Patience: patience}, new(signs), time.Now()
			go func() {
				_ = s.reassuring(t.Context(), home, func() bool { return c.reassures }, func() error {
					time.Sleep(work)
					return nil
				})
			}()
			err := s.awaitHosts(t.Context(), home, func() (int, error) {
				if c.progresses {
					return max(0, int(work.Seconds())-int(time.Since(start).Seconds())), nil
				}
				return 1, nil
			})
			if took := time.Since(start); err != nil || took < c.least || took > c.least+2*patience {
				t.Errorf("a %s host was waited for %v, %v", name, took, err)
			}
			time.Sleep(work)
		})
	}
}

func TestRoundsAreBoundedByBytesAndByFiles(t *testing.T) {
	sized := func(count int, size int64) []golden.Copy {
		return slices.Repeat([]golden.Copy{{File: content.Ref{Size: size}}}, count)
	}
	for _, c := range []struct {
		copies []golden.Copy
		want   []int
	}{
		{sized(5, roundBytes/2), []int{2, 2, 1}},
		{sized(2, 10*roundBytes), []int{1, 1}},
		{sized(roundFiles+1, 1), []int{roundFiles, 1}},
	} {
		var got []int
		for _, round := range rounds(c.copies) {
			got = append(got, len(round))
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("the rounds have %v files, not %v", got, c.want)
		}
	}
}
