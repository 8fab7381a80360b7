package jobs

import (
	"fmt"
	"math"
	"time"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

const (
	makeLinux = `unset MAKEFLAGS MAKELEVEL MFLAGS; GIT_DIR=/nonexistent make -s O="$HOME/out" -j "$(nproc)" `
	// Configuring reads 1,400 files, and checking the configuration lists their
	// folders. Both are left out to shorten the runs at 100 Kb/s.
	configure   = makeLinux + "tinyconfig; " + makeLinux + "prepare"
	tracedBuild = makeLinux + "may-sync-config= init/"

	tracedFolders = "fs/ext4 init ipc"
	tracedGit     = `
git config user.name cfsbench; git config user.email cfsbench@example.org
git status; git log -p; git grep -c mutex_lock; git blame fs/ext4/inode.c
git checkout -q -b fix HEAD~
sed -i 's/^#include <linux\/fs.h>$/& \/* files *\//' ipc/*.c
git diff; git commit -qam 'Say why'
git rebase -q main; git checkout -q main; git merge -q fix; git status`

	dbenchLoad = "/usr/share/dbench/client.txt"
)

// paperLinks are those of the lookaside paper, the slowest last.
var paperLinks = []testbed.Shape{
	{Rate: 100 * testbed.Mbps}, {Rate: 10 * testbed.Mbps},
	{Rate: testbed.Mbps, RoundTrip: 10 * time.Millisecond}, {Rate: 100 * testbed.Kbps, RoundTrip: 100 * time.Millisecond},
}

func traceJobs() []Job {
	return []Job{
		figure10("trace-build", "Replay a recorded build of init/ in a configured Linux tree", lab.Recorded("a build", lab.Current, false, configure, tracedBuild)),
		figure10("trace-git", "Replay recorded work with git on "+tracedFolders, lab.Recorded("git", lab.History(tracedFolders), true, "", tracedGit)),
		// The whole file makes all that it reads, so only a later part of it has a working set.
		figure10("trace-dbench", "Replay lines 5,300 to 6,900 of dbench's office trace", lab.LoadFile(dbenchLoad, 5300, 6900)),
		wholeLoadJob(lab.LoadFile(dbenchLoad, 0, math.MaxInt)),
	}
}

func replayArm(label string, system lab.System, w lab.Workload, shape testbed.Shape, percent int) Arm {
	return Arm{Label: label, System: system, setup: w.Setup(shape, percent), work: func(l *lab.Lab, _ lab.Setup) (func(*lab.Session) error, error) {
		return l.Replayer(w)
	}}
}

func shareLabel(shape testbed.Shape, percent int) string {
	return fmt.Sprintf("%s, %d %% on the device", shape, percent)
}

// figure10 is one trace's rows of that figure in the lookaside paper. The
// targets are the paper's least gains at 100 Kb/s and 1 Mb/s.
func figure10(name, title string, w lab.Workload) Job {
	job := Job{Name: name, Title: title, Long: true, Arms: []Arm{replayArm("", lab.LocalDisk, w, testbed.Shape{}, 0)}}
	for _, shape := range paperLinks {
		for _, percent := range []int{0, 33, 66, 100} {
			job.Arms = append(job.Arms, replayArm(shareLabel(shape, percent), lab.CaravanFS, w, shape, percent))
		}
	}
	gain := func(shape testbed.Shape, percent int, least float64) report.Target {
		return atMostTimes(shareLabel(shape, percent), report.Time, 1-least, shareLabel(shape, 0))
	}
	dsl, modem := paperLinks[2], paperLinks[3]
	job.Targets = []report.Target{
		gain(dsl, 33, 0.13), gain(dsl, 66, 0.24), gain(dsl, 100, 0.39), gain(modem, 33, 0.15), gain(modem, 66, 0.27), gain(modem, 100, 0.53),
	}
	return job
}

func wholeLoadJob(w lab.Workload) Job {
	job := Job{
		Name: "trace-dbench-whole", Title: "Replay all of dbench's office trace, which has no working set for a device", Long: true,
		Arms: []Arm{replayArm("", lab.LocalDisk, w, testbed.Shape{}, 0)},
	}
	for _, shape := range []testbed.Shape{paperLinks[0], paperLinks[3]} {
		job.Arms = append(job.Arms, replayArm(shape.String(), lab.CaravanFS, w, shape, 0))
	}
	return job
}
