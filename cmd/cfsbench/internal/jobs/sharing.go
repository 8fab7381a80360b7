package jobs

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

// table5 has the links of the Segank paper's sharing experiments.
var table5 = []struct {
	name  string
	shape testbed.Shape
}{
	{"LAN", testbed.Shape{Rate: 88 * testbed.Mbps, RoundTrip: 200 * time.Microsecond}},
	{"WiFi", testbed.Shape{Rate: 4 * testbed.Mbps, RoundTrip: 1400 * time.Microsecond}},
	{"WAN", testbed.Shape{Rate: 17600 * testbed.Kbps, RoundTrip: 10 * time.Millisecond}},
	{"modem", testbed.Shape{Rate: 80 * testbed.Kbps, RoundTrip: 110 * time.Millisecond}},
}

// The paper's tree has five levels, and its writer overwrites three of them or all.
const treeLevels = 5

var changes = []struct {
	name   string
	levels int
}{{"310 files", 3}, {"7,810 files", treeLevels}}

// writeLevels gives the ten files in each folder new content of the given size.
func writeLevels(dir string, levels, size int) (err error) {
	if levels == 0 {
		return nil
	}
	err = os.MkdirAll(dir, 0o755)
	for i := 0; i < 10 && err == nil; i++ {
		name := filepath.Join(dir, fmt.Sprint("f", i))
		err = os.WriteFile(name, []byte(name+strings.Repeat(".", size-len(name))), 0o644)
	}
	for i := 0; i < 5 && err == nil; i++ {
		err = writeLevels(filepath.Join(dir, fmt.Sprint("d", i)), levels-1, size)
	}
	return err
}

// A version of the tree is told by its files' size.
const firstSize, secondSize = 8 << 10, 8<<10 + 1

func sharingJob(name, title string, roundTrips float64, do func(s *lab.Session, p lab.Pair, shape testbed.Shape, levels int) error) Job {
	job := Job{Name: name, Title: title, Long: true}
	for _, link := range table5 {
		for _, change := range changes {
			arm := Arm{Label: link.name + ", " + change.name, System: lab.Unmounted}
			arm.work = func(*lab.Lab, lab.Setup) (func(*lab.Session) error, error) {
				return func(s *lab.Session) error {
					p, err := s.Pair()
					if err != nil {
						return err
					} else if err := writeAndSync(p.Near, change.levels, firstSize); err != nil {
						return err
					} else if _, err := p.Far.Run(syncAll...); err != nil {
						return err
					} else if _, err := p.Far.Output(p.Far.Command("ls", "-lR", p.Far.Dir)); err != nil {
						return err
					}
					return do(s, p, link.shape, change.levels)
				}, nil
			}
			job.Arms, job.Targets = append(job.Arms, arm), append(job.Targets, atMost(arm.Label, report.RoundTrips, roundTrips))
		}
	}
	return job
}

func writeAndSync(m *rig.Mount, levels, size int) error {
	err := writeLevels(m.Path("tree"), levels, size)
	_, errSync := m.Run(syncAll...)
	return errors.Join(err, errSync)
}

// readsSecond fails unless a mount shows the last file that was written as it is now.
func readsSecond(m *rig.Mount, levels int) error {
	info, err := os.Stat(m.Path("tree/" + strings.Repeat("d4/", levels-1) + "f9"))
	if err == nil && info.Size() != secondSize {
		return errors.New("the mount shows a stale file")
	}
	return err
}

func refreshJob() Job {
	return sharingJob("refresh", "Refresh after another host has written, on Segank's Table 5 links", 2, func(s *lab.Session, p lab.Pair, shape testbed.Shape, levels int) (err error) {
		if err := errors.Join(writeAndSync(p.Near, levels, secondSize), p.Link.SetShape(shape)); err != nil {
			return err
		}
		if s.Sample[report.Time], err = s.Timed(func() error {
			_, err := control.Refresh(context.Background(), p.Control, false)
			return err
		}); err != nil {
			return err
		}
		s.Sample[report.RoundTrips] = s.Sample[report.Time] / shape.RoundTrip.Seconds()
		s.Sample[report.NextReadTime], err = s.Timed(func() error { return readsSecond(p.Far, levels) })
		return err
	})
}

// mergeJob counts as round trips what is left after the time to send the bytes that went up.
func mergeJob() Job {
	return sharingJob("merge", "Merge a fork of a stationary volume, on Segank's Table 5 links", 3, func(s *lab.Session, p lab.Pair, shape testbed.Shape, levels int) (err error) {
		if _, err := p.Far.Run("fork"); err != nil {
			return err
		} else if err := writeLevels(p.Far.Path("tree"), levels, secondSize); err != nil {
			return err
		}
		// The work is on the disk by the time that a person merges it.
		if _, err := p.Far.Output(p.Far.Command("sync", p.Far.Path("tree/f0"))); err != nil {
			return err
		} else if err := p.Link.SetShape(shape); err != nil {
			return err
		}
		before := p.Link.Traffic().ToServer
		if s.Sample[report.Time], err = s.Timed(func() error {
			_, err := control.Merge(context.Background(), p.Control)
			return err
		}); err != nil {
			return err
		}
		s.Sample[report.Traffic] = float64(p.Link.Traffic().ToServer - before)
		s.Sample[report.RoundTrips] = (s.Sample[report.Time] - 8*s.Sample[report.Traffic]/float64(shape.Rate)) / shape.RoundTrip.Seconds()
		if s.Sample[report.NextReadTime], err = s.Timed(func() error { return readsSecond(p.Far, levels) }); err != nil {
			return err
		} else if _, err := p.Near.Run(syncAll...); err != nil {
			return err
		}
		return readsSecond(p.Near, levels)
	})
}
