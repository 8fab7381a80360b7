package routing

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

const (
	// block is the paper's, by which latency is judged, and stream what bandwidth is judged by.
	block  = 4 << 10
	stream = 1 << 20
	// clusterCost is the most that a node may cost to join a cluster.
	clusterCost = 0.1
	// relayHandicap keeps noise in the rates from chaining the hosts of one LAN.
	relayHandicap = 2
)

// A tree has its nodes in an order that puts parents first. Home is not among them.
type tree []node

type node struct {
	id     ID
	parent int
	// link is from the parent, and path from the reader.
	link, path Link
	// delay is the time for one block, which each hop receives whole before it passes it on.
	delay time.Duration
}

// clusters returns the node that each joins, unless it starts a cluster.
func clusters(g Graph) map[ID]ID {
	direct := g[Reader]
	order := slices.DeleteFunc(slices.Sorted(maps.Keys(direct)), func(id ID) bool { return id <= Reader })
	slices.SortStableFunc(order, func(a, b ID) int { return cmp.Compare(direct[a].Time(block), direct[b].Time(block)) })
	joins := map[ID]ID{}
	for i, x := range order {
		least := clusterCost
		for _, y := range order[:i] {
			between, linked := g[y][x]
			// The cost is of one small block, and would let a fast node hide behind a slow one.
			if !linked || direct[y].Then(between).Rate < direct[x].Rate*2/3 {
				continue
			}
			toY := direct[y].Time(block)
			if cost := float64(toY+between.Time(block)-direct[x].Time(block)) / float64(toY); cost < least {
				least, joins[x] = cost, y
			}
		}
	}
	return joins
}

// byLatency weighs a node for the tree of shortest paths.
func byLatency(n node) time.Duration { return n.delay }

// byBandwidth weighs a node for the minimum spanning tree.
func byBandwidth(n node) time.Duration {
	if n.parent == 0 {
		return n.link.Time(stream)
	}
	return relayHandicap * n.link.Time(stream)
}

// grow connects the clusters, always by the lightest next node. That is
// Dijkstra's algorithm or Prim's, by what the weight counts.
func grow(g Graph, joins map[ID]ID, weight func(node) time.Duration) tree {
	t := tree{{id: Reader, path: Here}}
	placed, offers := map[ID]bool{Reader: true, Home: true}, map[ID]node{}
	for {
		at := len(t) - 1
		from := t[at]
		_, fromMember := joins[from.id]
		for id, link := range g[from.id] {
			joined, member := joins[id]
			_, direct := g[Reader][id]
			// Clusters meet at their first nodes, except to reach what the reader cannot.
			if placed[id] || member && joined != from.id || !member && fromMember && direct {
				continue
			}
			offer := node{id, at, link, from.path.Then(link), from.delay + link.Time(block)}
			if best, ok := offers[id]; !ok || weight(offer) < weight(best) {
				offers[id] = offer
			}
		}
		if len(offers) == 0 || len(t) == MaxNodes {
			return t
		}
		next := slices.MinFunc(slices.Collect(maps.Values(offers)), func(a, b node) int {
			return cmp.Or(cmp.Compare(weight(a), weight(b)), cmp.Compare(a.id, b.id))
		})
		delete(offers, next.id)
		t, placed[next.id] = append(t, next), true
	}
}
