package jobs

import (
	"errors"
	"fmt"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

func geoplexJobs(large int64) []Job {
	each := large / 16
	space := Job{Name: "geoplex", Long: true, Treeless: true, Title: "Write " + humanize.Bytes(uint64(each)) + " at each of five sites 100 ms apart, and recover one"}
	for checksums := 1; checksums <= 2; checksums++ {
		system := lab.Geoplex(5-checksums, checksums)
		space.Arms = append(space.Arms, Arm{System: system, work: written(lab.Large(each), lab.Large(each), fillAndRecover(each, checksums))})
		space.Targets = append(space.Targets,
			atMost(system.Name, report.Overhead, 5+100*float64(checksums)/float64(5-checksums)), atMost(system.Name, report.MirrorTraffic, 1.1))
	}
	return []Job{
		space,
		geoplexWriteJob("geoplex-link", large/8, testbed.Shape{Rate: 100 * testbed.Mbps, RoundTrip: 2 * time.Millisecond}),
		geoplexWriteJob("geoplex-write", large, testbed.Shape{}),
	}
}

func geoplexWriteJob(name string, size int64, client testbed.Shape) Job {
	system := lab.Geoplex(3, 2)
	write := func(s *lab.Session) error {
		if err := untilOnServer(writeLarge)(s); err != nil || s.Sites == nil {
			return err
		}
		return rig.AwaitProtection(s.Sites[0])
	}
	return Job{
		Name: name, Long: true, Treeless: true, Title: fmt.Sprintf("Write %s to a server, alone and with sites 100 ms away (%s)", humanize.Bytes(uint64(size)), client),
		Arms:    on(lab.Setup{Shape: client}, written(lab.Large(size), lab.Large(size), write), lab.CaravanFS, system),
		Targets: []report.Target{atMostTimes(system.Name, report.Time, 1.1, ours)},
	}
}

// fillAndRecover leaves the session on the recovered site. Mirrors would send at least the files' bytes.
func fillAndRecover(size int64, checksums int) func(*lab.Session) error {
	return func(s *lab.Session) (err error) {
		for _, site := range s.Sites {
			if err := errors.Join(s.SwitchToSite(site), s.Do(writeLarge), s.Sync()); err != nil {
				return err
			}
		}
		if err := rig.AwaitProtection(s.Sites...); err != nil {
			return err
		}
		traffic, segments, added, err := s.GeoplexUse()
		s.Sample[report.Overhead] = 100 * float64(added) / float64(segments)
		s.Sample[report.MirrorTraffic] = float64(traffic) / float64(size*int64(checksums*len(s.Sites)))
		lost := s.Sites[0]
		if err := errors.Join(err, lost.Destroy()); err != nil {
			return err
		}
		if s.Sample[report.RecoveryTime], err = s.Timed(func() error { return lost.Recover() }); err != nil {
			return err
		}
		return s.SwitchToSite(lost)
	}
}
