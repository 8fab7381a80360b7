package routing

import (
	"math"
	"slices"
	"time"
)

const (
	// Up to small bytes, a batch is fetched for latency.
	small = 32 << 10
	// relayGain is how much faster a relay must be to be worth its owner's link.
	relayGain = 1.25
)

// A Plan is a reader's two trees. It never changes.
type Plan struct {
	graph              Graph
	latency, bandwidth tree
}

// NewPlan builds the trees, and keeps g.
func NewPlan(g Graph) *Plan {
	joins := clusters(g)
	return &Plan{g, grow(g, joins, byLatency), grow(g, joins, byBandwidth)}
}

// A Batch is what a route depends on that changes too often for the trees.
type Batch struct {
	Bytes int64
	// Direct is the time that the reader would take to ask the home itself, or zero if it cannot.
	Direct time.Duration
	// Thrifty says that any peer is better than the home, however slow.
	Thrifty bool
	// NoRelay keeps peers from asking the home.
	NoRelay bool
}

// Route returns the part of a tree that is worth asking. The home is in it
// only if it is better asked through a peer.
func (p *Plan) Route(b Batch) Route {
	t := p.bandwidth
	if b.Bytes <= small {
		t = p.latency
	}
	relay, sure := p.wayHome(t, b)
	next := make([]Route, len(t))
	if relay > 0 {
		next[relay] = Route{{To: Home, Link: p.graph[t[relay].id][Home]}}
	}
	for i, n := range slices.Backward(t) {
		// At even odds, a hit must save more than the round trip that a miss wastes.
		if i > 0 && (len(next[i]) > 0 || b.Thrifty || n.path.Time(b.Bytes)+n.path.RoundTrip < sure) {
			next[n.parent] = slices.Insert(next[n.parent], 0, Hop{n.id, n.link, next[i]})
		}
	}
	return next[0]
}

// wayHome returns the node that should ask the home, and the time that way.
func (p *Plan) wayHome(t tree, b Batch) (relay int, took time.Duration) {
	took, toBeat := time.Duration(math.MaxInt64), time.Duration(math.MaxInt64)
	if b.Direct > 0 {
		took, toBeat = b.Direct, time.Duration(float64(b.Direct)/relayGain)
	}
	if b.NoRelay || b.Thrifty && b.Direct > 0 {
		return 0, took
	}
	for i, n := range t {
		if link, ok := p.graph[n.id][Home]; ok && i > 0 {
			if through := n.path.Then(link).Time(b.Bytes); through < toBeat {
				relay, took, toBeat = i, through, through
			}
		}
	}
	return relay, took
}

// Parent returns the node through which streams from a node come.
func (p *Plan) Parent(id ID) ID {
	if i := slices.IndexFunc(p.bandwidth, func(n node) bool { return n.id == id }); i >= 0 {
		return p.bandwidth[p.bandwidth[i].parent].id
	}
	return Reader
}
