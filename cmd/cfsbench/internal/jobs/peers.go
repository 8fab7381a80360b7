package jobs

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

func peerJobs() []Job {
	return []Job{officeJob(), segankJob("segank-wifi", "WiFi-Work", wifiWork, 4<<20), segankJob("segank-dsl", "DSL-Home", dslHome, 1<<20), refreshJob(), mergeJob()}
}

func officeJob() Job {
	const one, five = "one client", "five clients"
	alone := lab.Setup{Tree: lab.Current, Shape: testbed.Shape{Rate: testbed.Mbps, RoundTrip: 40 * time.Millisecond}}
	sharing := alone
	sharing.Share = true
	inTurn := checked(catAll("kernel"), func(s *lab.Session, check func() error) error {
		return s.Measure(func() error {
			err := check()
			for i := 1; i < 5 && err == nil; i++ {
				if err = s.SwitchToNewClient(); err == nil {
					err = check()
				}
			}
			return err
		})
	})
	return Job{
		Name: "peers", Title: "Read kernel/ on one client after another, behind one link (" + alone.Shape.String() + ")",
		Arms:    []Arm{reader(one, alone, "kernel"), {Label: five, System: lab.CaravanFS, setup: sharing, work: inTurn}},
		Targets: []report.Target{atMostTimes(five, report.Traffic, 1.3, one)},
	}
}

// A scenario is half of the Segank paper's Table 1: the time for a block of 4 KB,
// and the rate, from Princeton, CMU, Seattle, Caltech, UCSD and UCLA.
type scenario [6]struct{ milliseconds, megabytes float64 }

var (
	wifiWork = scenario{{15, 0.49}, {45, 0.42}, {157, 0.32}, {160, 0.37}, {173, 0.36}, {177, 0.32}}
	dslHome  = scenario{{140, 0.068}, {160, 0.065}, {189, 0.065}, {198, 0.063}, {223, 0.063}, {243, 0.062}}
	// siteOf places the eleven nodes other than the reader. The last is the server.
	siteOf = []int{0, 0, 0, 1, 1, 2, 2, 3, 3, 4, 5}
)

func (s scenario) shape(node int) testbed.Shape {
	row := s[siteOf[node]]
	roundTrip := row.milliseconds/1e3 - 4096/(row.megabytes*megabyte)
	return testbed.Shape{Rate: testbed.Rate(8 * row.megabytes * megabyte), RoundTrip: time.Duration(roundTrip * float64(time.Second))}
}

// beyond is what the way to a node adds to the reader's own link, which is all there is to Princeton.
func (s scenario) beyond(node int) testbed.Shape {
	if siteOf[node] == 0 {
		return testbed.Shape{}
	}
	return testbed.Shape{Rate: s.shape(node).Rate, RoundTrip: s.shape(node).RoundTrip - s.shape(0).RoundTrip}
}

// between is not in the paper. It puts the sites on a line, as far apart as the reader finds them.
func (s scenario) between(from, to int) testbed.Shape {
	if siteOf[from] == siteOf[to] {
		return testbed.Shape{Rate: 100 * testbed.Mbps, RoundTrip: time.Millisecond}
	}
	return testbed.Shape{Rate: 10 * testbed.Mbps, RoundTrip: max((s.shape(from).RoundTrip - s.shape(to).RoundTrip).Abs(), 10*time.Millisecond)}
}

// layouts say which nodes have a file, besides the server.
var layouts = []struct {
	name  string
	holds func(node int, file string) bool
}{
	{"Remote", func(int, string) bool { return false }},
	{"Nearby", func(node int, _ string) bool { return node == 1 }},
	{"Random", func(node int, file string) bool {
		return slices.Contains(rand.New(rand.NewChaCha8(blake3.Sum256([]byte(file)))).Perm(len(siteOf) - 1)[:3], node)
	}},
}

func segankJob(name, title string, s scenario, size int) Job {
	job := Job{Name: name, Long: true, Title: fmt.Sprintf("Read %d MiB among twelve nodes, on Segank's %s links", size>>20, title)}
	setup := lab.Setup{Tree: lab.SmallAndLarge(size)}
	for _, layout := range layouts {
		mesh := lab.Mesh{
			Name: title + ", " + layout.name, Tree: setup.Tree, Nodes: len(siteOf),
			Between: s.between, Holds: layout.holds, Access: s.shape(0), Beyond: s.beyond,
		}
		for _, folder := range []string{"small", "large"} {
			label := layout.name + ", " + folder
			job.Arms = append(job.Arms,
				Arm{Label: label, System: mesh.Reader(), setup: setup, work: withNamesKnown(catAll(folder))},
				Arm{Label: label + ", oracle", System: mesh.Oracle(folder), setup: setup, work: withNamesKnown(catAll(folder))})
			job.Targets = append(job.Targets, atMostTimes(label, report.Time, 1.1, label+", oracle"))
		}
	}
	return job
}

// withNamesKnown measures only the fetching of content, since an oracle's server is nearer than the real one.
func withNamesKnown(script string) work {
	return checked(script, func(s *lab.Session, check func() error) error {
		if err := s.Do("ls -lR"); err != nil {
			return err
		}
		return s.Measure(check)
	})
}
