package routing

import (
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func link(milliseconds, megabytesPerSecond float64) Link {
	return Link{time.Duration(milliseconds * float64(time.Millisecond)), megabytesPerSecond * 1e6}
}

func shapeOf(r Route) string {
	var hops []string
	for _, hop := range r {
		if text := fmt.Sprint(hop.To); len(hop.Next) > 0 {
			hops = append(hops, text+"("+shapeOf(hop.Next)+")")
		} else {
			hops = append(hops, text)
		}
	}
	return strings.Join(hops, " ")
}

var lan = link(0.2, 100)

// offices has 2 and 3 in one town, 4 and 5 in the next, and the home far away.
var offices = Graph{
	Reader: {2: link(7, 0.5), 3: link(7.1, 0.5), 4: link(20, 0.4), 5: link(20.1, 0.4)},
	2:      {3: lan, 4: link(30, 5), 5: link(30, 5), Home: link(160, 2)},
	3:      {2: lan},
	4:      {5: lan},
}

func TestNeighboursFormClusters(t *testing.T) {
	if got := clusters(offices); !maps.Equal(got, map[ID]ID{3: 2, 5: 4}) {
		t.Errorf("got %v", got)
	}
}

func TestRouteSuitsTheBatchAndTheHome(t *testing.T) {
	const large = 1 << 20
	far, near := link(165, 0.3), link(1, 100)
	for want, b := range map[string]Batch{
		"2(3) 4(5)":   {Bytes: block, Direct: far.Time(block)},
		"2(3 4(5) 0)": {Bytes: large, Direct: far.Time(large)},
		"":            {Bytes: large, Direct: near.Time(large)},
		"2(3 4(5))":   {Bytes: large, Direct: near.Time(large), Thrifty: true},
		"2(3 0) 4(5)": {Bytes: block},
	} {
		if got := shapeOf(NewPlan(offices).Route(b)); got != want {
			t.Errorf("%+v: got %q, want %q", b, got, want)
		}
	}
}

func TestBottleneckChoosesHowToForward(t *testing.T) {
	wan, local := Route{{To: 2, Link: link(50, 0.1)}, {To: 3, Link: link(60, 0.1)}}, Route{{To: 2, Link: lan}, {To: 3, Link: lan}}
	if !wan.InParallel(block, 0.5e6) || !wan.InParallel(block, 0.1e6) || !local[:1].InParallel(stream, 0.1e6) {
		t.Error("a test was chosen where replies cannot get in each other's way")
	}
	if wan.InParallel(stream, 0.1e6) || local.InParallel(block, 0.1e6) {
		t.Error("a parallel fetch was chosen that exceeds the bottleneck")
	}
}

func graphs(t *rapid.T) Graph {
	g, last := Graph{}, ID(rapid.IntRange(2, 9).Draw(t, "nodes"))
	for from := Reader; from <= last; from++ {
		g[from] = map[ID]Link{}
		for to := Home; to <= last; to++ {
			if to != from && rapid.Bool().Draw(t, "linked") {
				g[from][to] = link(float64(rapid.IntRange(0, 200).Draw(t, "ms")), float64(rapid.IntRange(1, 100).Draw(t, "rate"))/10)
			}
		}
	}
	return g
}

func TestWithNoHomeEveryNodeInReachIsAskedOnceOverRealLinks(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		g := graphs(t)
		for _, links := range g {
			delete(links, Home)
		}
		inReach := map[ID]bool{}
		var spread func(ID)
		spread = func(id ID) {
			if !inReach[id] {
				inReach[id] = true
				for next := range g[id] {
					spread(next)
				}
			}
		}
		spread(Reader)
		asked := map[ID]bool{Reader: true}
		var walk func(ID, Route)
		walk = func(from ID, r Route) {
			for _, hop := range r {
				if link, ok := g[from][hop.To]; !ok || link != hop.Link || asked[hop.To] {
					t.Fatalf("%d asks %d", from, hop.To)
				}
				asked[hop.To] = true
				walk(hop.To, hop.Next)
			}
		}
		walk(Reader, NewPlan(g).Route(Batch{Bytes: rapid.SampledFrom([]int64{block, stream}).Draw(t, "bytes")}))
		if !maps.Equal(asked, inReach) {
			t.Fatalf("asked %v of %v", asked, inReach)
		}
	})
}

func TestLatencyTreeHasNoShortCutAndBandwidthTreeNoWiderDirectLink(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		g := graphs(t)
		shortest := grow(g, nil, byLatency)
		for _, a := range shortest {
			for _, b := range shortest {
				if link, ok := g[a.id][b.id]; ok && a.delay+link.Time(block) < b.delay {
					t.Fatalf("%d is nearer through %d", b.id, a.id)
				}
			}
		}
		widest := grow(g, nil, byBandwidth)
		for _, n := range widest[1:] {
			for on := n; on.id != Reader; on = widest[on.parent] {
				if direct, ok := g[Reader][n.id]; ok && on.link.Time(stream) > direct.Time(stream) {
					t.Fatalf("%d is reached over a slower link than its own", n.id)
				}
			}
		}
	})
}
