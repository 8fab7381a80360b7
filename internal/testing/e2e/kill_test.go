package e2e

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// A scribe rewrites a set of files for ever, and remembers what it was promised.
type scribe struct {
	dir    string
	random *rand.Rand
	// closed has each file's last version whose close succeeded.
	closed files
	// doubtful is the save that failed, which may or may not have happened.
	doubtful files
	saves    int
	// steps counts system calls, so that a kill can come at any of them.
	steps atomic.Int64
}

func (s *scribe) run(stop *atomic.Bool) error {
	sizes := []int{1, 100, 5 * kib, 70 * kib, 300 * kib, 1300 * kib}
	for !stop.Load() {
		s.saves++
		name := fmt.Sprintf("file%d", s.random.IntN(24))
		data := noise(strconv.Itoa(s.saves), sizes[s.random.IntN(len(sizes))])
		if err := s.save(filepath.Join(s.dir, name), data); err != nil {
			s.doubtful = files{name: data}
			return err
		}
		s.closed[name] = data
	}
	return nil
}

func (s *scribe) save(path, data string) error {
	if s.random.IntN(3) > 0 {
		return s.write(path, data)
	}
	if err := s.write(path+".tmp", data); err != nil {
		return err
	}
	return os.Rename(path+".tmp", path)
}

func (s *scribe) write(path, data string) error {
	// A child forked now would close its copy of the descriptor, which saves half a file.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	for rest := data; rest != "" && err == nil; rest = rest[min(len(rest), 100*kib):] {
		s.steps.Add(1)
		_, err = f.WriteString(rest[:min(len(rest), 100*kib)])
	}
	if err == nil && s.random.IntN(8) == 0 {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}

// audit checks the files after a crash, and learns how the doubtful save ended.
func (s *scribe) audit(t *testing.T) {
	t.Helper()
	for name, data := range s.doubtful {
		got, err := os.ReadFile(filepath.Join(s.dir, name))
		if err == nil && string(got) == data {
			s.closed[name] = data
		} else if _, existed := s.closed[name]; !existed && !errors.Is(err, fs.ErrNotExist) {
			t.Fatalf("%s is half-written: %d of %d bytes, error %v", name, len(got), len(data), err)
		}
	}
	s.doubtful = nil
	s.closed.wantIn(t, s.dir)
}

func TestKillsLoseNoClosedFileAndLeaveNoneHalfWritten(t *testing.T) {
	kills, err := strconv.Atoi(cmp.Or(os.Getenv("CARAVANFS_KILLS"), "6"))
	check(t, err)
	o := newOffice(t, nil)
	// A small cache is evicting and cleaning when the kill comes.
	a, b := o.mount("--cache-size", "64MiB"), o.mount()
	s := &scribe{dir: a.Dir, random: rand.New(rand.NewPCG(1, 2)), closed: files{}}
	for round := range kills {
		var stop atomic.Bool
		ended, goal := make(chan error, 1), s.steps.Load()+1+rand.Int64N(120)
		go func() { ended <- s.run(&stop) }()
		cfstest.Eventually(t, "the workload", func() bool { return s.steps.Load() >= goal || len(ended) > 0 })
		if len(ended) > 0 {
			t.Fatalf("round %d: the workload failed by itself: %v", round, <-ended)
		}
		if round%2 == 0 {
			a.Kill()
			if err := <-ended; !a.KillExplains(err) {
				t.Fatalf("round %d: the workload failed, and not of the kill: %v", round, err)
			}
			a.Start()
		} else {
			o.server.Kill()
			stop.Store(true)
			check(t, <-ended)
			o.server.Start()
		}
		s.audit(t)
		if round%5 == 4 || round == kills-1 {
			settle(t, a, b)
			s.closed.wantIn(t, b.Dir)
		}
	}
	cfstest.SameTrees(t, a.Dir, o.mount().Dir)
	wantNoConflicts(t, a, b)
	t.Logf("%d kills during %d saves", kills, s.saves)
}
