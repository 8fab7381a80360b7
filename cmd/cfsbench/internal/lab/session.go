package lab

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

// afterglow is how long traffic is still counted after a job, so that reading
// ahead in vain is paid for.
const afterglow = time.Second

// A Setup is the conditions of one run.
type Setup struct {
	// Tree is what the server has. With none it is empty, and may be written.
	Tree Input
	// Private gives the run a copy of Tree, which it may change.
	Private bool
	// Earlier is what CaravanFS's volume held before Tree.
	Earlier Input
	// Device is a source for CaravanFS, or rsync's --copy-dest.
	Device Input
	Shape  testbed.Shape
	// Packets, unless nil, replaces Shape. Only CaravanFS and rsync take it.
	Packets *Packets
	// CacheSize replaces the default of a CaravanFS mount.
	CacheSize string
	// Share makes CaravanFS's mounts share their caches.
	Share bool
}

// A System is a way to reach a server's files.
type System struct {
	Name string
	// Peer says that the system is another project's.
	Peer bool
	// attach sets the session's Dir.
	attach func(*Session) error
}

// LocalDisk uses the files where they lie.
var LocalDisk = System{Name: "local disk", attach: func(s *Session) error {
	s.Dir = s.Source
	return nil
}}

// A Session is one run on one system, which starts with an empty cache.
type Session struct {
	Lab *Lab
	// Host runs the job.
	Host *rig.Host
	// Dir is where the system shows the files, and Source where they are on the server's disk.
	Dir, Source string
	// Sample collects what the run measures.
	Sample report.Sample
	// Sites are those of a geoplex, if the system is one.
	Sites []*rig.Site

	setup  Setup
	settle sync.Once
	link   *testbed.Link
	radio  *radio
	// rsyncAddress is where rsync's client finds its daemon.
	rsyncAddress string
	// Only CaravanFS has these.
	mount  *rig.Mount
	server *rig.Server
	stored func() (int64, error)
	// undo runs backwards at the end.
	undo []func() error
}

// Run does job on a new session, and clears the session away.
func (l *Lab) Run(system System, setup Setup, job func(*Session) error) (report.Sample, error) {
	s, err := l.newSession(setup)
	if err != nil {
		return nil, err
	}
	if setup.Packets != nil {
		err = s.layRadio()
	}
	if err == nil {
		err = system.attach(s)
	}
	if err == nil {
		err = job(s)
	}
	return s.Sample, errors.Join(err, s.close())
}

func (l *Lab) newSession(setup Setup) (s *Session, err error) {
	s = &Session{Lab: l, setup: setup, Sample: report.Sample{}}
	if s.Host, err = l.Cluster.NewHost("run"); err != nil {
		return nil, err
	}
	s.removeAtEnd(s.Host)
	if s.writable() {
		s.Source, err = mkdir(s.Host, "served")
	} else {
		s.Source, err = l.Path(setup.Tree)
	}
	if err == nil && setup.Private {
		original := s.Source
		s.Source = filepath.Join(s.Host.Home, "served")
		_, err = s.Host.Output(s.Host.Command("cp", "-a", original, s.Source))
	}
	return s, err
}

func (s *Session) writable() bool { return s.setup.Tree.make == nil }

func (s *Session) atEnd(undo func() error) { s.undo = append(s.undo, undo) }

func (s *Session) removeAtEnd(host *rig.Host) {
	s.atEnd(func() error { return os.RemoveAll(host.Home) })
}

func (s *Session) killAtEnd(p *rig.Process) {
	s.atEnd(func() error {
		p.Kill()
		return nil
	})
}

// close stops at the first failure, so that it never removes files through a
// mount that is still there. The cluster clears away what is left.
func (s *Session) close() error {
	for _, undo := range slices.Backward(s.undo) {
		if err := undo(); err != nil {
			return err
		}
	}
	return nil
}

func (s *Session) connect(server string) (err error) {
	if s.link, err = s.Lab.Cluster.Link(server, s.setup.Shape); err != nil {
		return err
	}
	s.closeAtEnd(s.link)
	return nil
}

func (s *Session) closeAtEnd(link *testbed.Link) {
	s.atEnd(func() error {
		link.Close()
		return nil
	})
}

// Timed returns the seconds that work takes. The first call lets earlier runs'
// writes reach the disk; a later pause would give a mount a head start.
func (s *Session) Timed(work func() error) (float64, error) {
	s.settle.Do(syscall.Sync)
	start := time.Now()
	err := work()
	return time.Since(start).Seconds(), err
}

// Measure records the time of work, and the traffic from the start of the
// session until a moment after it.
func (s *Session) Measure(work func() error) (err error) {
	if s.Sample[report.Time], err = s.Timed(work); err != nil || s.link == nil && s.radio == nil {
		return err
	}
	time.Sleep(afterglow)
	s.Sample[report.Traffic] = float64(s.traffic().Total())
	if s.mount == nil {
		return nil
	}
	return s.measureCaravanFS()
}

// Sent returns the part of the traffic so far that went to the server.
func (s *Session) Sent() int64 { return s.link.Traffic().ToServer }
