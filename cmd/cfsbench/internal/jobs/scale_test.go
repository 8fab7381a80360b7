package jobs

import (
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func TestCrowdGetsEveryChange(t *testing.T) {
	l := &lab.Lab{Cluster: cfstest.New(t).Cluster, Progress: func(string) {}}
	job := scaleJobs(small)[0]
	job.Arms = job.Arms[1:2]
	if arm := job.Run(l, 1).Arms[0]; arm.Error != "" || arm.Median[report.UsualDelay] <= 0 || arm.Median[report.ServerMemory] <= 0 {
		t.Errorf("%+v", arm)
	}
}

func TestPercentileIsTheNearestRank(t *testing.T) {
	var times []time.Duration
	for i := range 200 {
		times = append(times, time.Duration(i+1)*time.Second)
	}
	if slow, few := percentile(times, 99), percentile(times[:10], 99); slow != 198 || few != 10 {
		t.Errorf("got %v and %v", slow, few)
	}
}
