package jobs

import (
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func TestMeshHasOnlyItsLayoutAndIsReachedOverOneLink(t *testing.T) {
	const size = 64 << 10
	c := cfstest.New(t)
	// On a metered link, what a peer has comes from that peer, however busy the machine.
	l := &lab.Lab{Cluster: c.Cluster, MountFlags: []string{"--metered"}, Progress: func(string) {}}
	setup := lab.Setup{Tree: lab.SmallAndLarge(size)}
	mesh := lab.Mesh{
		Tree: setup.Tree, Nodes: 3, Holds: func(node int, file string) bool { return file == []string{"small/00001", "small/00007"}[node] },
		Between: func(int, int) testbed.Shape { return testbed.Shape{} },
		Beyond:  func(int) testbed.Shape { return testbed.Shape{RoundTrip: time.Millisecond} },
	}
	job := Job{Arms: []Arm{{System: mesh.Reader(), setup: setup, work: withNamesKnown(catAll("small"))}}}
	// Each peer's probe takes 24 KiB.
	if arm := job.Run(l, 1).Arms[0]; arm.Error != "" || arm.Median[report.DeviceBytes] != 2*4096 || arm.Median[report.Traffic] < size+48<<10 {
		t.Errorf("%+v", arm)
	}
}
