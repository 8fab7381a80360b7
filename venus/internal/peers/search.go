package peers

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/venus/internal/peers/routing"
)

// A search is one batch at one node, the reader or a relay, which passes it on to its children.
type search struct {
	group *Group
	refs  []content.Ref
	// bottleneck is the lowest rate between this node and the reader.
	bottleneck float64
	forGuest   bool
	take       func(int, []byte)
	// upset says that a child has failed.
	upset atomic.Bool
	found []atomic.Bool
}

func newSearch(g *Group, refs []content.Ref, bottleneck float64, take func(int, []byte)) *search {
	return &search{group: g, refs: refs, bottleneck: bottleneck, take: take, found: make([]atomic.Bool, len(refs))}
}

// deliver passes on the first copy of each block.
func (s *search) deliver(i int, block []byte) {
	if !s.found[i].Swap(true) {
		s.take(i, block)
	}
}

func (s *search) missing() (places []int) {
	for i := range s.found {
		if !s.found[i].Load() {
			places = append(places, i)
		}
	}
	return places
}

func (s *search) pick(places []int) []content.Ref {
	refs := make([]content.Ref, len(places))
	for i, place := range places {
		refs[i] = s.refs[place]
	}
	return refs
}

// forward seeks what is missing along a route.
func (s *search) forward(ctx context.Context, route routing.Route) {
	// At the reader, the children's replies meet on the fastest link that it has.
	var widest float64
	for _, hop := range route {
		widest = max(widest, hop.Link.Rate)
	}
	peers := route.WithoutHome()
	switch {
	case len(route) == 0 || len(s.missing()) == 0:
		return
	case route.InParallel(sizeOf(s.pick(s.missing())), min(s.bottleneck, widest)):
		s.fetchFromAll(ctx, route)
		return
	case len(peers) == 1:
		s.fetchFromAll(ctx, peers)
	default:
		s.testAndFetch(ctx, peers)
	}
	s.fetchFromAll(ctx, route.PathTo(routing.Home))
}

func (s *search) fetchFromAll(ctx context.Context, route routing.Route) {
	places := s.missing()
	if len(places) == 0 {
		return
	}
	ctx, enough := context.WithCancel(ctx)
	defer enough()
	var children sync.WaitGroup
	for _, hop := range route {
		children.Go(func() {
			if s.fetch(ctx, hop, places, false); len(s.missing()) == 0 {
				enough()
			}
		})
	}
	children.Wait()
}

// testAndFetch takes each block from the first to say that it has it, and so from the nearest.
func (s *search) testAndFetch(ctx context.Context, route routing.Route) {
	testing, enough := context.WithCancel(ctx)
	defer enough()
	var (
		mu        sync.Mutex
		unclaimed = map[int]bool{}
		fetches   sync.WaitGroup
	)
	for _, place := range s.missing() {
		unclaimed[place] = true
	}
	s.test(testing, route, func(holder routing.ID, places []int) {
		mu.Lock()
		defer mu.Unlock()
		places = slices.DeleteFunc(places, func(place int) bool {
			defer delete(unclaimed, place)
			return !unclaimed[place]
		})
		if len(places) > 0 {
			fetches.Go(func() { s.fetch(ctx, route.PathTo(holder)[0], places, true) })
		}
		if len(unclaimed) == 0 {
			enough()
		}
	})
	fetches.Wait()
}

// test tells, concurrently, which node on the route has which of the missing blocks.
func (s *search) test(ctx context.Context, route routing.Route, tell func(holder routing.ID, places []int)) {
	places := s.missing()
	var children sync.WaitGroup
	for _, hop := range route {
		children.Go(func() {
			s.ask(hop, places, func(c call) error {
				return c.test(ctx, func(holder routing.ID, held []int) {
					for i := range held {
						held[i] = places[held[i]]
					}
					tell(holder, held)
				})
			})
		})
	}
	children.Wait()
}

// fetch asks one child. promised says that the node at the end of the hop has claimed to have the blocks.
func (s *search) fetch(ctx context.Context, hop routing.Hop, places []int, promised bool) {
	take := func(i int, block []byte) { s.deliver(places[i], block) }
	if hop.To == routing.Home {
		s.group.home.fetch(ctx, s.pick(places), take)
		return
	}
	s.ask(hop, places, func(c call) error {
		err := c.fetch(ctx, take)
		if err != nil || ctx.Err() != nil || !slices.ContainsFunc(places, func(place int) bool { return !s.found[place].Load() }) {
			return err
		}
		// With no way home of its own, this host has nothing to lose by asking again.
		g := s.group
		if promised && len(hop.Next) == 0 || hop.Next.PathTo(routing.Home) != nil && g.home.connected() && (g.Scattered == nil || !g.Scattered()) {
			return errBrokeWord
		}
		return nil
	})
}

// ask makes a call to a child, and drops the child if that fails. A node forwards
// only to peers that it has met itself, so no route can make it dial anywhere.
func (s *search) ask(hop routing.Hop, places []int, do func(call) error) {
	child, ok := s.group.roster.view().byID[hop.To]
	if !ok {
		return
	}
	hop.Link = child.link
	refs := s.pick(places)
	if err := do(call{s.group, child, hop, refs, &pb.Search{
		Wants: blockstream.EncodeRefs(refs), Route: encodeRoute(hop.Next),
		Bottleneck: uint64(min(s.bottleneck, child.link.Rate)), ForGuest: s.forGuest,
	}}); err != nil {
		child.drop(err)
		s.upset.Store(true)
	}
}
