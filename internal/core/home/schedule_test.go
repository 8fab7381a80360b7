package home

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
)

var (
	noon   = time.Date(2030, 5, 6, 12, 0, 0, 0, time.UTC)
	hourly = Schedule{"hourly", time.Hour, 2}
)

func expectSnapshots(t *testing.T, v *Volume, want ...string) (tops []*volume.Node) {
	t.Helper()
	var got []string
	must(t, v.Now().List(volume.Snapshots, false, func(n *volume.Node) error {
		got, tops = append(got, n.Links[0].Name), append(tops, n)
		return nil
	}))
	if !slices.Equal(got, want) {
		t.Fatalf("snapshots %q, want %q", got, want)
	}
	return tops
}

func TestScheduleKeepsItsNewestSnapshotsAndNoOneElsesAreTouched(t *testing.T) {
	v := open(t, faultdisk.New(1), "v")
	for _, name := range []string{"hourly-by-hand", "hourly-x-2030-05-06T010000Z"} {
		_, err := v.Schedules.nameHead(origin.Next(), volume.Link{Dir: volume.Snapshots, Name: name}, noon)
		must(t, err)
	}
	// A clock that was once years ahead leaves nothing behind for good.
	must(t, v.Schedules.Run(hourly, noon.AddDate(9, 0, 0)))
	for minutes := 0; minutes <= 150; minutes += 25 {
		must(t, v.Schedules.Run(hourly, noon.Add(time.Duration(minutes)*time.Minute)))
	}
	expectSnapshots(t, v, "hourly-2030-05-06T130000Z", "hourly-2030-05-06T140000Z", "hourly-by-hand", "hourly-x-2030-05-06T010000Z")
}

func TestPeriodGetsOneSnapshotWhoeverRunsItAndHowLate(t *testing.T) {
	v := open(t, faultdisk.New(1), "v")
	var servers sync.WaitGroup
	for i := range 8 {
		// Schedules that fall due together compete for the head's one name.
		s := Schedule{"ab"[i%2:][:1], time.Hour, 1}
		servers.Go(func() {
			if err := v.Schedules.Run(s, noon.Add(time.Duration(i)*time.Second)); err != nil {
				t.Error(err)
			}
		})
	}
	servers.Wait()
	top := expectSnapshots(t, v, "a-2030-05-06T120000Z", "b-2030-05-06T120000Z")[0]
	_, err := v.Commit([]*volume.Op{{ID: origin.Next(), Kind: volume.OpRemove, Node: top.ID, From: top.Links[0]}})
	must(t, err)
	must(t, v.Schedules.Run(Schedule{"a", time.Hour, 1}, noon.Add(time.Minute)))
	expectSnapshots(t, v, "b-2030-05-06T120000Z")
}

func TestBadSchedulesAreRefused(t *testing.T) {
	v := open(t, faultdisk.New(1), "v")
	must(t, v.Schedules.Set(t.Context(), hourly))
	for _, s := range []Schedule{
		{"", time.Hour, 1}, {"@", time.Hour, 1}, {"a/b", time.Hour, 1}, {strings.Repeat("x", 250), time.Hour, 1},
		{"a", time.Millisecond, 1}, {"a", -time.Hour, 1}, {"a", time.Hour, 0}, {"unknown", 0, 0},
	} {
		if err := v.Schedules.Set(t.Context(), s); !errors.Is(err, ErrBadSchedule) {
			t.Errorf("%+v: %v", s, err)
		}
	}
	if all, err := v.Schedules.List(t.Context()); err != nil || !slices.Equal(all, []Schedule{hourly}) {
		t.Errorf("%+v, %v", all, err)
	}
}
