package jobs

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

func overtakeJob(size int64) Job {
	size = min(size, 1000*megabyte)
	satellite := testbed.Shape{Rate: 2 * testbed.Mbps, RoundTrip: 600 * time.Millisecond}
	const label = "reader beside the server"
	return Job{
		Name:     "overtake",
		Title:    fmt.Sprintf("Save notes behind an upload of %s (%s)", humanize.Bytes(uint64(size)), satellite),
		Treeless: true,
		Arms: []Arm{{
			Label: label, System: lab.CaravanFS, setup: lab.Setup{Shape: satellite, CacheSize: "4G"},
			work: saveNotes(size),
		}},
		Targets: []report.Target{atMost(label, report.Time, 3)},
	}
}

// saveNotes measures the slowest of several notes, which meet the upload at different points of its slices.
func saveNotes(size int64) work {
	const notes, apart = 8, 1300 * time.Millisecond
	return func(*lab.Lab, lab.Setup) (func(*lab.Session) error, error) {
		return func(s *lab.Session) error {
			writer := s.Dir
			if err := s.SwitchToServer(); err != nil {
				return err
			}
			if err := s.Do(fmt.Sprintf("head -c %d /dev/urandom >'%s/video'", size, writer)); err != nil {
				return err
			}
			for i := range notes {
				time.Sleep(apart)
				name, text := fmt.Sprint("note", i), strings.Repeat(fmt.Sprintln("A line of note", i), 250)
				took, err := s.Timed(func() error {
					if err := os.WriteFile(filepath.Join(writer, name), []byte(text), 0o644); err != nil {
						return err
					}
					return awaitText(filepath.Join(s.Dir, name), text)
				})
				if err != nil {
					return err
				}
				s.Sample[report.Time] = max(s.Sample[report.Time], took)
			}
			// The mount would otherwise try to finish the upload when it is stopped.
			return os.Remove(filepath.Join(writer, "video"))
		}, nil
	}
}

func awaitText(path, text string) error {
	const patience = time.Minute
	for start := time.Now(); time.Since(start) < patience; time.Sleep(10 * time.Millisecond) {
		if got, _ := os.ReadFile(path); string(got) == text {
			return nil
		}
	}
	return fmt.Errorf("%s has not arrived after %v", filepath.Base(path), patience)
}
