package jobs

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/trees"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

var small = Scale{LargeFile: 1 << 20, Files: 100, MakeTarget: "vmlinux", Clients: 7, Period: 300 * time.Millisecond}

func TestEveryTargetNamesArmsOfItsJob(t *testing.T) {
	for _, job := range All(small) {
		var names []string
		for _, arm := range job.Arms {
			if slices.Contains(names, arm.Name()) {
				t.Errorf("%s has two arms called %q", job.Name, arm.Name())
			}
			names = append(names, arm.Name())
		}
		for _, target := range job.Targets {
			if !slices.Contains(names, target.Arm) || target.Against != "" && !slices.Contains(names, target.Against) {
				t.Errorf("%s has the arms %q and the target %+v", job.Name, names, target)
			}
		}
	}
}

func TestRunIsMeasuredOnlyIfItsBytesAreRight(t *testing.T) {
	cfstest.Need(t, "rsync")
	c := cfstest.New(t)
	tree := c.NewDir("tree")
	file := filepath.Join(tree, "kernel", "fork.c")
	cfstest.Check(t, os.Mkdir(filepath.Dir(file), 0o755))
	cfstest.Check(t, os.WriteFile(file, []byte("right"), 0o644))
	l := &lab.Lab{Cluster: c.Cluster, Trees: trees.Pair{Current: tree}, Progress: func(string) {}}
	job := Job{Arms: []Arm{reader("", withDevice(lab.Input{}), "kernel"), copier(lab.Input{}, "kernel")}}
	for _, arm := range job.Run(l, 1).Arms {
		if arm.Error != "" || arm.Median[report.Traffic] == 0 {
			t.Errorf("%+v", arm)
		}
	}

	// The lab remembers what it expects, and rsync's server now has something else.
	cfstest.Check(t, os.WriteFile(file, []byte("wrong"), 0o644))
	job.Arms = job.Arms[1:]
	if arm := job.Run(l, 1).Arms[0]; !strings.Contains(arm.Error, "wrong bytes") || arm.Median != nil {
		t.Errorf("%+v", arm)
	}
}
