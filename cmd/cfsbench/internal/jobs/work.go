package jobs

import (
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
)

// catAll is a script that prints every file in a folder.
func catAll(folder string) string {
	return "find " + folder + " -type f -print0 | sort -z | xargs -0 cat"
}

// checked gives do a way to run script and have its output compared with what
// it prints on the local disk.
func checked(script string, do func(s *lab.Session, check func() error) error) work {
	return func(l *lab.Lab, setup lab.Setup) (func(*lab.Session) error, error) {
		want, err := l.Want(setup.Tree, script)
		return func(s *lab.Session) error {
			return do(s, func() error { return s.Expect(script, want) })
		}, err
	}
}

// cold measures a script on an empty cache.
func cold(script string) work {
	return checked(script, func(s *lab.Session, check func() error) error { return s.Measure(check) })
}

// download measures rsync's copy of a folder. Reading the copy is not timed.
func download(folder string) work {
	return checked(catAll(folder), func(s *lab.Session, check func() error) error {
		if err := s.Measure(func() error { return s.Download(folder) }); err != nil {
			return err
		}
		return check()
	})
}

// warmPasses are timed in each run, since one pass is short and filling the cache is not.
const warmPasses = 5

// warm measures a script that has run before.
func warm(script string) work {
	return checked(script, func(s *lab.Session, check func() error) error {
		// Git trusts its index only from the second time on.
		for range 2 {
			if err := check(); err != nil {
				return err
			}
		}
		if err := s.Sync(); err != nil {
			return err
		}
		times := make([]float64, warmPasses)
		for i := range times {
			var err error
			if times[i], err = s.Timed(func() error { return s.Do(script) }); err != nil {
				return err
			}
		}
		s.Sample = report.Sample{report.Time: report.Median(times)}
		return check()
	})
}

// then adds a step that derives figures from what w measured.
func (w work) then(derive func(report.Sample)) work {
	return func(l *lab.Lab, setup lab.Setup) (func(*lab.Session) error, error) {
		do, err := w(l, setup)
		return func(s *lab.Session) error {
			defer func() { derive(s.Sample) }()
			return do(s)
		}, err
	}
}
