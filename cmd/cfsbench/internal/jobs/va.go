package jobs

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
)

// nearlyFull is the paper's share of the VA that is in use.
const nearlyFull = 0.96

// vaJobs are Tables 4 and 6 to 8 of the PersonalRAID paper.
func vaJobs() []Job {
	const once, tenfold = "VA", "VA, ten times the data"
	arm := func(label string, system lab.System, do func(*lab.Session) error) Arm {
		return Arm{Label: label, System: system, work: func(*lab.Lab, lab.Setup) (func(*lab.Session) error, error) { return do, nil }}
	}
	whole, eighth := lab.PaperMMAB, lab.PaperMMAB.Part(8)
	// Names and the index add about this much to the content.
	ending := int64(float64(whole.Bytes()) * 1.042 / nearlyFull)
	starting := eighth.Bytes() * 45
	return []Job{{
		Name: "va-record", Title: "Run MMAB, with a VA on a key of 20 MB/s", Long: true,
		Arms: []Arm{
			arm("no VA", lab.CaravanFS, runMMAB), arm("no VA, offline", lab.Offline, runMMAB),
			arm(once, lab.Unmounted, record), arm("tar", lab.LocalDisk, carryWithTar),
		},
		Targets: []report.Target{
			atMostTimes(once, report.Time, 1.2, "no VA"), atMostTimes(once, report.Time, 1.2, "no VA, offline"),
			atMost(once, report.DisconnectTime, 2), atMost(once, report.ConnectTime, 2),
		},
	}, {
		Name: "va-scale", Title: "Disconnect a VA of 20 MB/s after MMAB, and connect it elsewhere", Long: true,
		Arms: []Arm{
			arm("VA, a tenth of the data", lab.Unmounted, recordCopies(whole.Part(10), 1)),
			arm(once, lab.Unmounted, recordCopies(whole, 1)), arm(tenfold, lab.Unmounted, recordCopies(whole, 10)),
		},
		Targets: []report.Target{atMost(tenfold, report.DisconnectTime, 2), atMost(tenfold, report.ConnectTime, 2)},
	}, {
		Name: "va-full", Title: "Record MMAB, done while the VA was away, on a key of 20 MB/s", Long: true,
		Arms: []Arm{
			arm("empty", lab.Unmounted, drain(whole, 0, 0)), arm("ends 96 % full", lab.Unmounted, drain(whole, ending, 0)),
			arm("an eighth, empty", lab.Unmounted, drain(eighth, starting, 0)),
			arm("an eighth, starts 96 % full", lab.Unmounted, drain(eighth, starting, nearlyFull)),
		},
		Targets: []report.Target{
			atMostTimes("ends 96 % full", report.DrainTime, 1.1, "empty"),
			atMostTimes("an eighth, starts 96 % full", report.DrainTime, 1.1, "an eighth, empty"),
		},
	}}
}

func runMMAB(s *lab.Session) error {
	return s.Measure(func() error {
		if err := lab.PaperMMAB.Make(filepath.Join(s.Dir, "0"), 0); err != nil {
			return err
		}
		return s.Do(lab.MMABTouch + "; " + lab.MMABRead)
	})
}

// timed records how long some commands about a mount take.
func timed(s *lab.Session, metric report.Metric, m *rig.Mount, commands ...[]string) (err error) {
	s.Sample[metric], err = s.Timed(func() (err error) {
		for i := 0; i < len(commands) && err == nil; i++ {
			_, err = m.Run(commands[i]...)
		}
		return err
	})
	return err
}

var syncAll = []string{"sync", "--timeout", "24h"}

func record(s *lab.Session) error {
	c, err := s.Commute(0)
	if err == nil {
		err = runMMAB(s)
	}
	if err == nil {
		err = timed(s, report.DrainTime, c.Office, syncAll)
	}
	if err != nil {
		return err
	}
	s.Sample[report.DrainTime] += s.Sample[report.Time]
	want, err := s.Digest(catAll("."))
	if err == nil {
		err = goHome(s, c, filepath.Join("0", lab.PaperMMAB.LastFile()))
	}
	if err == nil {
		err = timed(s, report.ReplayTime, c.Home, []string{"va", "replay"})
	}
	if err == nil {
		_, err = c.Home.Run("va", "disconnect")
	}
	if err != nil {
		return err
	}
	return s.Expect(catAll("."), want)
}

func recordCopies(work lab.MMAB, copies int) func(*lab.Session) error {
	return func(s *lab.Session) error {
		c, err := s.Commute(0)
		if err != nil {
			return err
		}
		// Only the trip is measured.
		c.Key.Unlimited.Store(true)
		for i := 0; i < copies && err == nil; i++ {
			if err = work.Make(filepath.Join(s.Dir, fmt.Sprint(i)), byte(i)); err == nil {
				err = s.Do(fmt.Sprint("cd ", i, "; ", lab.MMABTouch))
			}
		}
		if err == nil {
			_, err = c.Office.Run(syncAll...)
		}
		if c.Key.Unlimited.Store(false); err != nil {
			return err
		}
		return goHome(s, c, filepath.Join(fmt.Sprint(copies-1), work.LastFile()))
	}
}

// goHome takes the key there. Connecting counts until a file of the newest tree has been read.
func goHome(s *lab.Session, c lab.Commute, file string) error {
	want, err := os.ReadFile(c.Office.Path(file))
	if err == nil {
		err = noteKey(s, c)
	}
	if err == nil {
		err = timed(s, report.DisconnectTime, c.Office, []string{"va", "disconnect"})
	}
	if err == nil {
		err = c.Swap(s)
	}
	if err != nil {
		return err
	}
	s.Sample[report.ConnectTime], err = s.Timed(func() error {
		if _, err := c.Home.Run("va", "connect", c.Key.Point); err != nil {
			return err
		}
		got, err := os.ReadFile(c.Home.Path(file))
		if err == nil && string(got) != string(want) {
			return fmt.Errorf("%s: wrong bytes", file)
		}
		return err
	})
	return err
}

func noteKey(s *lab.Session, c lab.Commute) error {
	status, err := c.Office.Status()
	if err != nil {
		return err
	}
	memory, err := c.Office.PeakMemory()
	s.Sample[report.KeyBytes], s.Sample[report.Memory] = float64(status.VA.Used), float64(memory)
	s.Sample[report.KeyShare] = 100 * float64(status.VA.Used) / float64(status.VA.Size)
	return err
}

func carryWithTar(s *lab.Session) error {
	key, err := s.NewKey()
	if err == nil {
		err = runMMAB(s)
	}
	if err != nil {
		return err
	}
	archive := func() string { return `'` + filepath.Join(key.Point, "mmab.tar") + `'` }
	if s.Sample[report.DisconnectTime], err = s.Timed(func() error {
		return s.Do("tar -b 2048 -cf " + archive() + " 0; sync " + archive())
	}); err != nil {
		return err
	}
	if err := key.Replug(s); err != nil {
		return err
	}
	s.Sample[report.ConnectTime], err = s.Timed(func() error { return s.Do("mkdir copy; tar -b 2048 -C copy -xf " + archive()) })
	return err
}

// drain times recording alone, on a VA of which a share waits for the other host already.
func drain(work lab.MMAB, size int64, share float64) func(*lab.Session) error {
	return func(s *lab.Session) error {
		c, err := s.Commute(size)
		if err == nil && share > 0 {
			c.Key.Unlimited.Store(true)
			err = lab.MMAB{Folders: 1, Large: int64(share * float64(size))}.Make(filepath.Join(s.Dir, "waiting"), 1)
		}
		if err == nil {
			_, err = c.Office.Run("va", "disconnect")
		}
		if c.Key.Unlimited.Store(false); err == nil {
			err = work.Make(filepath.Join(s.Dir, "0"), 0)
		}
		if err == nil {
			err = timed(s, report.DrainTime, c.Office, []string{"va", "connect"}, []string{"sync", "--timeout", "10m"})
		}
		if err != nil {
			return err
		}
		return noteKey(s, c)
	}
}
