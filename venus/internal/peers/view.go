package peers

import (
	"cmp"
	"iter"
	"maps"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/venus/internal/peers/routing"
)

// A view is the peers that can be asked at one moment, and the trees over them. It never changes.
type view struct {
	byID map[routing.ID]acquaintance
	plan *routing.Plan
}

func newView(self routing.ID, contacts iter.Seq[*contact]) *view {
	v := &view{byID: map[routing.ID]acquaintance{}}
	for c := range contacts {
		// A peer may have several addresses.
		a, ready := c.acquaintance()
		if other, twice := v.byID[a.id]; ready && (!twice || a.link.Time(content.ChunkSize) < other.link.Time(content.ChunkSize)) {
			v.byID[a.id] = a
		}
	}
	graph := routing.Graph{routing.Reader: {}}
	for id, a := range v.byID {
		graph[routing.Reader][id], graph[id] = a.link, map[routing.ID]routing.Link{}
		for _, hop := range a.neighbours {
			if hop.To != self {
				graph[id][hop.To] = hop.Link
			}
		}
	}
	v.plan = routing.NewPlan(graph)
	return v
}

// neighbours returns the links that others may route over.
func (v *view) neighbours() (hops routing.Route) {
	for _, id := range slices.Sorted(maps.Keys(v.byID)) {
		if a := v.byID[id]; a.measured && len(hops) < mostFound {
			hops = append(hops, routing.Hop{To: id, Link: a.link})
		}
	}
	return hops
}

func (v *view) nameOf(id routing.ID) string { return cmp.Or(v.byID[id].host, "another peer") }
