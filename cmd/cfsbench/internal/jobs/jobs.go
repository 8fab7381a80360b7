// Package jobs says what the benchmarks do and what they should reach.
package jobs

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

// slow is the link of every job that does not say otherwise.
var slow = testbed.Shape{Rate: 10 * testbed.Mbps, RoundTrip: 40 * time.Millisecond}

const (
	kilobyte = 1e3
	megabyte = 1e6
)

// Scale sets the size of the jobs that do not take theirs from the trees.
type Scale struct {
	LargeFile int64
	// Files is the larger of the two counts that are compared; the other is a tenth of it.
	Files int
	// MakeTarget is the file that the kernel build makes.
	MakeTarget string
	// Clients is the size of a crowd, and Period how long a rate is measured for.
	Clients int
	Period  time.Duration
}

// A Job compares ways to do one piece of work.
type Job struct {
	Name, Title string
	// Long says that the job runs only when it is asked for.
	Long bool
	// Treeless says that it needs no Linux tree.
	Treeless bool
	Arms     []Arm
	Targets  []report.Target
}

// An Arm is one way.
type Arm struct {
	// Label tells apart the arms of one system.
	Label  string
	System lab.System
	setup  lab.Setup
	work   work
}

// Name is how reports and targets refer to the arm.
func (a Arm) Name() string { return cmp.Or(a.Label, a.System.Name) }

// A work prepares itself before anything is mounted, and returns what to do on the session.
type work func(l *lab.Lab, setup lab.Setup) (func(*lab.Session) error, error)

// All returns the jobs in the order in which they run.
func All(scale Scale) []Job {
	return slices.Concat(kernelJobs(), lossyJobs(), []Job{mkindexJob()}, treeJobs(), nameJobs(), warmJobs(), writeJobs(),
		largeJobs(scale.LargeFile), []Job{imageJob(), randomWritesJob(scale.LargeFile), sqliteJob(), devicesJob()},
		[]Job{overtakeJob(scale.LargeFile)}, millionJobs(scale.Files), []Job{buildJob(scale.MakeTarget)}, vmJobs(),
		traceJobs(), vaJobs(), peerJobs(), geoplexJobs(scale.LargeFile), scaleJobs(scale))
}

// Run takes the arms in turn, so that a change in the machine's load falls on
// all of them. An arm that fails is not run again.
func (j Job) Run(l *lab.Lab, runs int) report.Job {
	outcome := report.Job{Name: j.Name, Title: j.Title, Arms: make([]report.Arm, len(j.Arms))}
	for run := range runs {
		for i, arm := range j.Arms {
			if result := &outcome.Arms[i]; result.Error == "" {
				result.Name = arm.Name()
				result.Add(arm.run(l, fmt.Sprintf("%s: %s, run %d of %d", j.Name, arm.Name(), run+1, runs)))
			}
		}
	}
	outcome.Judge(j.Targets)
	return outcome
}

func (a Arm) run(l *lab.Lab, news string) (report.Sample, error) {
	l.Progress(news)
	do, err := a.work(l, a.setup)
	if err != nil {
		return nil, err
	}
	return l.Run(a.System, a.setup, func(s *lab.Session) error {
		l.Progress(news)
		return do(s)
	})
}

// on returns an arm for each system.
func on(setup lab.Setup, w work, systems ...lab.System) (arms []Arm) {
	for _, system := range systems {
		arms = append(arms, Arm{System: system, setup: setup, work: w})
	}
	return arms
}

var (
	ours      = lab.CaravanFS.Name
	localDisk = lab.LocalDisk.Name
	rsync     = lab.Rsync.Name
	rclone    = lab.Rclone.Name
	sshfs     = lab.SSHFS.Name
)

func atMost(arm string, metric report.Metric, limit float64) report.Target {
	return report.Target{Arm: arm, Metric: metric, Limit: limit}
}

func atMostTimes(arm string, metric report.Metric, ratio float64, other string) report.Target {
	return report.Target{Arm: arm, Metric: metric, Limit: ratio, Against: other}
}

func asFastAs(arm string, ratio float64, other string) report.Target {
	return report.Target{Arm: arm, Metric: report.Time, Limit: ratio, Against: other, Speedup: true}
}
