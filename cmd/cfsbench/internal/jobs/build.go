package jobs

import (
	"strings"
	"time"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

// buildKernel prints the file that it builds. The variables make that the same
// each time, so that it can be compared with a build on the local disk.
const buildKernel = `
unset MAKEFLAGS MAKELEVEL MFLAGS
export KBUILD_BUILD_TIMESTAMP='Jan 1 2000' KBUILD_BUILD_USER=bench KBUILD_BUILD_HOST=bench KBUILD_BUILD_VERSION=1
export GIT_DIR=/nonexistent
make -s O="$HOME/out" tinyconfig >/dev/null
make -s O="$HOME/out" -j "$(nproc)" "$target" >/dev/null
cat "$HOME/out/$target"`

// buildJob is Figure 5 of the lookaside paper, with its links.
func buildJob(target string) Job {
	var (
		lan     = testbed.Shape{Rate: 100 * testbed.Mbps}
		slowLAN = testbed.Shape{Rate: 10 * testbed.Mbps}
		dsl     = testbed.Shape{Rate: testbed.Mbps, RoundTrip: 10 * time.Millisecond}
		modem   = testbed.Shape{Rate: 100 * testbed.Kbps, RoundTrip: 100 * time.Millisecond}
	)
	build := cold("target='" + strings.ReplaceAll(target, "'", `'\''`) + "'" + buildKernel)
	label := func(shape testbed.Shape, device string) string { return shape.String() + ", " + device + " device" }
	job := Job{
		Name: "build", Title: "Build Linux's tinyconfig " + target + ", with the output outside the mount", Long: true,
		Arms: on(lab.Setup{Tree: lab.Current}, build, lab.LocalDisk),
		Targets: []report.Target{
			atMostTimes(label(dsl, "current"), report.Time, 1.2, label(lan, "current")),
			atMostTimes(label(modem, "current"), report.Time, 1.6, label(lan, "current")),
		},
	}
	for _, shape := range []testbed.Shape{lan, slowLAN, dsl, modem} {
		add := func(name string, device lab.Input) {
			setup := lab.Setup{Tree: lab.Current, Earlier: lab.Stale, Device: device, Shape: shape}
			job.Arms = append(job.Arms, Arm{Label: label(shape, name), System: lab.CaravanFS, setup: setup, work: build})
		}
		add("no", lab.Input{})
		add("stale", lab.Index(lab.Stale))
		add("current", lab.Index(lab.Current))
	}
	return job
}
