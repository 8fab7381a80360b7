package jobs

import (
	"encoding/json"
	"fmt"
	"syscall"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
	"github.com/caravanfs/caravanfs/index"
)

func mkindexJob() Job {
	const first, again, sha1sum = "mkindex", "mkindex again", "sha1sum"
	const sumAll = `find . -type f -print0 | xargs -0 -n 1000 -P "$(nproc)" sha1sum`
	arm := func(label string, do func(*lab.Session, lab.Digest) error) Arm {
		return Arm{Label: label, System: lab.LocalDisk, setup: lab.Setup{Tree: lab.Current},
			work: func(l *lab.Lab, setup lab.Setup) (func(*lab.Session) error, error) {
				all, err := l.Want(setup.Tree, catAll("."))
				return func(s *lab.Session) error { return do(s, all) }, err
			}}
	}
	return Job{
		Name: "mkindex", Title: "Index the whole tree, on all cores",
		Arms: []Arm{
			arm(first, mkindex),
			arm(again, func(s *lab.Session, all lab.Digest) error {
				if err := mkindex(s, all); err != nil {
					return err
				}
				return mkindex(s, all)
			}),
			arm(sha1sum, func(s *lab.Session, _ lab.Digest) error { return s.Measure(func() error { return s.Do(sumAll) }) }),
		},
		Targets: []report.Target{asFastAs(first, 1, sha1sum), asFastAs(again, 5, first), atMost(first, report.Memory, 300*megabyte)},
	}
}

// mkindex measures indexing the session's folder, whose files together are all.
func mkindex(s *lab.Session, all lab.Digest) error {
	cmd := s.Host.Command("cfs", "mkindex", s.Dir, "-o", "index", "--json")
	var said string
	if err := s.Measure(func() (err error) {
		said, err = s.Host.Output(cmd)
		return err
	}); err != nil {
		return err
	}
	s.Sample[report.Memory] = float64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss << 10)
	var built index.Report
	if err := json.Unmarshal([]byte(said), &built); err != nil {
		return err
	}
	if built.Bytes != all.Size() {
		return fmt.Errorf("mkindex indexed %d bytes of %d", built.Bytes, all.Size())
	}
	return nil
}
