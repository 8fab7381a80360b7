package jobs

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
)

const (
	randomWrites = 10_000
	pageSize     = 4096
	transactions = 1000
)

func randomWritesJob(size int64) Job {
	size = max(size, pageSize)
	return Job{
		Name:     "random-writes",
		Title:    "Write 10,000 random pages of an uncached image of " + humanize.Bytes(uint64(size)) + " (unshaped)",
		Treeless: true,
		Arms:     on(lab.Setup{Tree: lab.Large(size), Private: true}, scatterAndSync(size), lab.CaravanFS),
		Targets: []report.Target{
			atMost(ours, report.Sent, 1.5*randomWrites*pageSize), atMost(ours, report.Memory, 300*megabyte),
		},
	}
}

// scatterAndSync repeats its writes on the local disk, to learn what the server should have.
func scatterAndSync(size int64) work {
	const read = "cat " + lab.LargeName
	return func(*lab.Lab, lab.Setup) (func(*lab.Session) error, error) {
		return func(s *lab.Session) error {
			err := measureUpload(s, func() error { return scatter(filepath.Join(s.Dir, lab.LargeName), size) })
			if err != nil {
				return err
			}
			s.Sample[report.Sent] = float64(s.Sent())
			got, err := s.Digest(read)
			if err != nil {
				return err
			}
			s.Dir = s.Source
			if err := scatter(filepath.Join(s.Dir, lab.LargeName), size); err != nil {
				return err
			}
			want, err := s.Digest(read)
			return errors.Join(err, want.Check(got))
		}, nil
	}
}

// scatter writes the same random pages each time.
func scatter(path string, size int64) error {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	source := rand.NewChaCha8([32]byte{})
	random, page := rand.New(source), make([]byte, pageSize)
	for i := 0; i < randomWrites && err == nil; i++ {
		_, _ = source.Read(page)
		_, err = f.WriteAt(page, random.Int64N(size/pageSize)*pageSize)
	}
	return errors.Join(err, f.Sync(), f.Close())
}

func sqliteJob() Job {
	job := Job{Name: "sqlite", Title: "Commit 1,000 SQLite transactions (" + slow.String() + ")", Treeless: true}
	for _, journal := range []struct{ name, mode string }{{"rollback journal", "delete"}, {"WAL", "wal"}} {
		label := func(system string) string { return system + ", " + journal.name }
		for _, system := range []lab.System{lab.CaravanFS, lab.LocalDisk} {
			arm := Arm{Label: label(system.Name), System: system, setup: lab.Setup{Shape: slow}, work: insertRows(journal.mode)}
			job.Arms = append(job.Arms, arm)
		}
		job.Targets = append(job.Targets, atMostTimes(label(ours), report.Time, 3, label(localDisk)))
	}
	return job
}

// insertRows measures transactions of one row each, and then reads the rows from the server.
func insertRows(journalMode string) work {
	const (
		start  = "pragma journal_mode = %s; pragma synchronous = full; create table t (id integer primary key, data blob);\n"
		insert = "insert into t (data) values (randomblob(100));\n"
		verify = `test "$(sqlite3 db 'pragma integrity_check; select count(*) from t' | xargs)" = 'ok %d'`
	)
	script := fmt.Sprintf(start, journalMode) + strings.Repeat(insert, transactions)
	return func(*lab.Lab, lab.Setup) (func(*lab.Session) error, error) {
		return func(s *lab.Session) error {
			if err := os.WriteFile(filepath.Join(s.Host.Home, "script.sql"), []byte(script), 0o644); err != nil {
				return err
			}
			if err := s.Measure(func() error { return s.Do(`sqlite3 -bail db <"$HOME/script.sql"`) }); err != nil {
				return err
			}
			if err := s.SwitchToServer(); err != nil {
				return err
			}
			return s.Do(fmt.Sprintf(verify, transactions))
		}, nil
	}
}
