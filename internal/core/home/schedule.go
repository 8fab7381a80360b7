package home

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// Schedules makes a volume's snapshots at set times, and removes the old ones.
type Schedules struct{ part }

// SchedulesTopic is announced when any volume's schedules change.
const SchedulesTopic = "schedules"

const (
	// stampLayout ends a scheduled snapshot's name.
	stampLayout   = "-2006-01-02T150405Z"
	schedulerHost = "schedule"
	mostSchedules = 16
	mostKept      = 10_000
	mostTries     = 100
)

// ErrBadSchedule is the kind of error for a schedule that cannot be set or removed.
var ErrBadSchedule = errors.New("bad schedule")

// A Schedule makes a snapshot in each period, counted from 1970 in UTC, and keeps the newest.
type Schedule struct {
	Name  string
	Every time.Duration
	Keep  int
}

// Check says why no volume could have the schedule, if so.
func (s Schedule) Check() error {
	switch {
	case s.Name == "" || volume.CheckSnapshotName(s.Name+stampLayout) != nil:
		return fmt.Errorf("%w: %.80q cannot start a snapshot's name; use a short file name that does not start with @", ErrBadSchedule, s.Name)
	case s.Every < time.Second || s.Every%time.Second != 0 || s.Every > 366*24*time.Hour:
		return fmt.Errorf("%w: the period must be whole seconds, and at most 366 days", ErrBadSchedule)
	case s.Keep < 1 || s.Keep > mostKept:
		return fmt.Errorf("%w: keep from 1 to %d snapshots", ErrBadSchedule, mostKept)
	}
	return nil
}

// Period returns the start of the one that holds a time.
func (s Schedule) Period(t time.Time) time.Time {
	return time.Unix(t.Unix()-t.Unix()%int64(s.Every/time.Second), 0).UTC()
}

func (s Schedule) made(name string) bool {
	stamp, ok := strings.CutPrefix(name, s.Name)
	_, err := time.Parse(stampLayout, stamp)
	return ok && err == nil && len(stamp) == len(stampLayout)
}

func (sc Schedules) scheduleKey(name string) []byte { return append(sc.key(tableSchedules), name...) }

// List returns them by name.
func (sc Schedules) List(ctx context.Context) (schedules []Schedule, err error) {
	prefix := sc.key(tableSchedules)
	err = kv.Each(ctx, sc.store, prefix, func(key, value []byte) error {
		r := wire.NewReader(value)
		s := Schedule{string(key[len(prefix):]), time.Duration(r.UpTo(1<<32)) * time.Second, int(r.UpTo(mostKept))}
		schedules = append(schedules, s)
		return cmp.Or(r.Close(), s.Check())
	})
	return schedules, err
}

// Set adds a schedule or replaces that of the same name. One with no
// period removes it, and leaves its snapshots.
func (sc Schedules) Set(ctx context.Context, s Schedule) error {
	all, err := sc.List(ctx)
	known := slices.ContainsFunc(all, func(other Schedule) bool { return other.Name == s.Name })
	b := kv.Batch{Topics: []string{SchedulesTopic}}
	switch {
	case err != nil:
		return err
	case s.Every == 0 && !known:
		return fmt.Errorf("%w: there is none called %.80q; cfs snapshot schedule list shows them", ErrBadSchedule, s.Name)
	case s.Every == 0:
		b.Delete(sc.scheduleKey(s.Name))
	case s.Check() != nil:
		return s.Check()
	case !known && len(all) >= mostSchedules:
		return fmt.Errorf("%w: a volume has at most %d; remove one first", ErrBadSchedule, mostSchedules)
	default:
		var w wire.Writer
		w.Uint(uint64(s.Every / time.Second))
		w.Uint(uint64(s.Keep))
		b.Put(sc.scheduleKey(s.Name), w.Buf)
	}
	return errors.Join(sc.store.Write(&b), sc.store.Sync())
}

// Run makes the snapshot of the period that holds now, unless that has been
// done, and removes those that are not to be kept. Any number of servers may run
// it at once: the operation's id follows from the snapshot's name, so it is applied once.
func (sc Schedules) Run(s Schedule, now time.Time) error {
	name := volume.Link{Dir: volume.Snapshots, Name: s.Name + s.Period(now).Format(stampLayout)}
	sum := blake3.Sum256(append(sc.log.Identity(), name.Name...))
	id := volume.ID{Origin: max(1, binary.LittleEndian.Uint64(sum[:])), Counter: 1}
	done, err := sc.store.Has(id.AppendKey(sc.key(tableOps)))
	for origin, tries := volume.NewOrigin(), 0; !done && err == nil; id, tries = origin.Next(), tries+1 {
		if done, err = sc.nameHead(id, name, now); !done && err == nil && tries == mostTries {
			err = fmt.Errorf("the snapshot %s is refused", name.Name)
		}
	}
	if err != nil {
		return err
	}
	return sc.thin(s, now)
}

// nameHead reports whether the name is in use afterwards. It is not if someone has just given the head another.
func (sc Schedules) nameHead(id volume.ID, name volume.Link, now time.Time) (bool, error) {
	head, _ := sc.log.Head()
	top := volume.Snapshot(head.Seq).Of(volume.Root)
	op := &volume.Op{ID: id, Kind: volume.OpLink, Host: schedulerHost, Time: volume.TimeOf(now), Node: top, To: name}
	end, err := sc.log.Commit([]*volume.Op{op})
	if err != nil {
		return false, err
	}
	holder, err := sc.log.at(end.Seq).Child(name)
	return !holder.IsZero(), err
}

// thin goes by the order of the log, which a wrong clock cannot upset.
func (sc Schedules) thin(s Schedule, now time.Time) error {
	var tops []*volume.Node
	if err := sc.log.Now().List(volume.Snapshots, false, func(top *volume.Node) error {
		if s.made(top.Links[0].Name) {
			tops = append(tops, top)
		}
		return nil
	}); err != nil {
		return err
	}
	slices.SortFunc(tops, func(a, b *volume.Node) int { return cmp.Compare(b.ID.Era().Seq(), a.ID.Era().Seq()) })
	origin := volume.NewOrigin()
	var ops []*volume.Op
	for _, top := range tops[min(s.Keep, len(tops)):] {
		ops = append(ops, &volume.Op{ID: origin.Next(), Kind: volume.OpRemove, Host: schedulerHost, Time: volume.TimeOf(now), Node: top.ID, From: top.Links[0]})
	}
	if len(ops) == 0 {
		return nil
	}
	_, err := sc.log.Commit(ops)
	return err
}
