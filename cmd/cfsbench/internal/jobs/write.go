package jobs

import (
	"time"

	"github.com/dustin/go-humanize"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
)

const unpack = `tar --no-same-owner -xf "$INPUT"`

const writeLarge = `dd if="$INPUT/` + lab.LargeName + `" of=` + lab.LargeName + " bs=1M conv=fsync status=none"

func writeJobs() []Job {
	upload := lab.Setup{Shape: slow}
	return []Job{{
		Name: "unpack", Title: "Unpack the tree (unshaped)",
		Arms:    on(lab.Setup{}, written(lab.Archive, lab.Current, unpackOnly), lab.CaravanFS, lab.Rclone, lab.SSHFS, lab.LocalDisk),
		Targets: []report.Target{asFastAs(ours, 1, rclone), asFastAs(ours, 1, sshfs)},
	}, {
		Name: "upload", Title: "Unpack the tree and wait until the server has it (" + slow.String() + ")",
		Arms: append(on(upload, written(lab.Archive, lab.Current, untilOnServer(unpack)), lab.CaravanFS),
			on(upload, written(lab.Current, lab.Current, uploadWithRsync(lab.Current)), lab.Rsync)...),
		Targets: []report.Target{atMostTimes(ours, report.Time, 1.3, rsync)},
	}}
}

// written runs write with the input's path in $INPUT, and then checks that the
// session shows the files of the tree result.
func written(input, result lab.Input, write func(*lab.Session) error) work {
	return func(l *lab.Lab, _ lab.Setup) (func(*lab.Session) error, error) {
		if _, err := l.Path(input); err != nil {
			return nil, err
		}
		want, err := l.Want(result, catAll("."))
		return func(s *lab.Session) error {
			if err := s.Export("INPUT", input); err != nil {
				return err
			}
			if err := write(s); err != nil {
				return err
			}
			return s.Expect(catAll("."), want)
		}, err
	}
}

func unpackOnly(s *lab.Session) error { return s.Measure(func() error { return s.Do(unpack) }) }

// untilOnServer measures a script and the upload of what it wrote.
func untilOnServer(script string) func(*lab.Session) error {
	return func(s *lab.Session) error {
		return measureUpload(s, func() error { return s.Do(script) })
	}
}

// measureUpload measures write and the upload of what it wrote, and then shows what the server has.
func measureUpload(s *lab.Session, write func() error) error {
	err := s.Measure(func() error {
		start := time.Now()
		if err := write(); err != nil {
			return err
		}
		s.Sample[report.LocalTime] = time.Since(start).Seconds()
		return s.Sync()
	})
	if err != nil {
		return err
	}
	return s.SwitchToServer()
}

func uploadWithRsync(tree lab.Input) func(*lab.Session) error {
	return func(s *lab.Session) error {
		if err := s.Measure(func() error { return s.Upload(tree) }); err != nil {
			return err
		}
		return s.SwitchToServer()
	}
}

func largeJobs(size int64) []Job {
	const read = "dd if=" + lab.LargeName + " bs=1M status=none"
	large, file := lab.Large(size), "a file of "+humanize.Bytes(uint64(size))
	// A pipe to the checksum would be slower than the read, so that has its own pass.
	coldRead := checked(read, func(s *lab.Session, check func() error) error {
		if err := s.Measure(func() error { return s.Do(read) }); err != nil {
			return err
		}
		return check()
	})
	return []Job{{
		Name: "large-read", Title: "Read " + file + " (unshaped, sshfs over ssh)",
		Arms:    on(lab.Setup{Tree: large}, coldRead, lab.CaravanFS, lab.SSHFSOverSSH),
		Targets: []report.Target{asFastAs(ours, 1, sshfs)},
	}, {
		Name: "large-write", Title: "Write " + file + " to the server's disk (unshaped, sshfs over ssh)",
		Arms:    on(lab.Setup{}, written(large, large, untilOnServer(writeLarge)), lab.CaravanFS, lab.SSHFSOverSSH),
		Targets: []report.Target{asFastAs(ours, 1, sshfs)},
	}, {
		Name: "large-warm", Title: "Read " + file + " again",
		Arms:    on(lab.Setup{Tree: large}, warm(read), lab.CaravanFS, lab.LocalDisk),
		Targets: []report.Target{asFastAs(ours, 0.7, localDisk)},
	}}
}
