package jobs

import (
	"math"
	"os"
	"path/filepath"

	"github.com/dustin/go-humanize"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
)

const deepFile = "drivers/net/ethernet/intel/e1000/Makefile"

func nameJobs() []Job {
	setup := lab.Setup{Tree: lab.Current, Shape: slow}
	// Only the files' sizes and names are the same on every system.
	const list = `ls -lR arch | awk '/^-/ { print $5, $NF }'`
	return []Job{{
		Name: "list", Title: "Run ls -lR arch/ (" + slow.String() + ")",
		Arms:    on(setup, cold(list), lab.CaravanFS, lab.Rclone, lab.SSHFS),
		Targets: []report.Target{asFastAs(ours, 15, rclone)},
	}, {
		Name: "open", Title: "Read one small file five folders deep (" + slow.String() + ")",
		Arms:    on(setup, openDeepFile, lab.CaravanFS, lab.Rclone, lab.SSHFS),
		Targets: []report.Target{atMost(ours, report.RoundTrips, 4), atMost(ours, report.Traffic, 200*kilobyte)},
	}}
}

// openDeepFile counts the whole round trips that fit in the time taken, which
// is never fewer than were waited for.
func openDeepFile(l *lab.Lab, setup lab.Setup) (func(*lab.Session) error, error) {
	want, err := l.Want(setup.Tree, "cat "+deepFile)
	return func(s *lab.Session) error {
		var got lab.Digest
		if err := s.Measure(func() error {
			data, err := os.ReadFile(filepath.Join(s.Dir, deepFile))
			_, _ = got.Write(data)
			return err
		}); err != nil {
			return err
		}
		s.Sample[report.RoundTrips] = math.Floor(s.Sample[report.Time] / setup.Shape.RoundTrip.Seconds())
		return want.Check(got)
	}, err
}

func millionJobs(files int) []Job {
	return []Job{
		millionJob("million", "Read many small files, 1,000 to a folder", files, 1000),
		millionJob("million-flat", "Read many small files in one folder", files, files),
	}
}

func millionJob(name, title string, files, perFolder int) Job {
	arm := func(files int) Arm {
		perFile := func(s report.Sample) { s[report.TimePerFile] = s[report.Time] / float64(files) }
		return Arm{
			Label: humanize.Comma(int64(files)) + " files", System: lab.CaravanFS,
			setup: lab.Setup{Tree: lab.Many(files, perFolder), Shape: slow}, work: cold(catAll(".")).then(perFile),
		}
	}
	few, many := arm(files/10), arm(files)
	return Job{
		Name: name, Title: title + " (" + slow.String() + ")", Long: true, Arms: []Arm{few, many},
		Targets: []report.Target{
			atMostTimes(many.Label, report.TimePerFile, 1.5, few.Label), atMost(many.Label, report.MountTime, 1),
			atMost(many.Label, report.Memory, 600*megabyte), atMost(many.Label, report.ServerMemory, 600*megabyte),
		},
	}
}
