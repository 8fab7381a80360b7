// Package peers shares a cache with the volume's other mounts, and fetches from
// theirs along the routes that package routing plans. It passes names on unread.
package peers

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync/atomic"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/lookaside/peer"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/venus/internal/peers/mdns"
	"github.com/caravanfs/caravanfs/venus/internal/peers/routing"
)

// Blocks is the cache that is shared.
type Blocks interface {
	Has(content.Ref) bool
	Get(content.Piece) ([]byte, error)
	// Pinned is true of every block that the home may not have yet.
	Pinned(content.Ref) bool
	// Shareable is true of the blocks that are known to be part of the volume.
	Shareable(content.Ref) bool
}

// Papers keeps what a host needs to meet others with no server in reach.
type Papers interface {
	// Volume is the volume's identity, or empty until the home has given it.
	Volume() []byte
	Ticket() []byte
	SaveTicket([]byte) error
}

// Options configure a Group.
type Options struct {
	Key    *rpc.Key
	Host   string
	Papers Papers
	Blocks Blocks
	// Log may be nil.
	Log Log
	// Scattered, unless nil, reports whether the home may lack content that it names.
	Scattered func() bool
	// Met, unless nil, hears that a peer has become ready.
	Met func()
	// Link and Meter are the home's.
	Link  *remote.Link
	Meter *transport.Meter
	// Share is the HOST:PORT to listen on, if any.
	Share string
	// Advertise is what the home tells others instead, or Unlisted.
	Advertise string
	Discover  bool
	// Thrifty says that traffic to the home costs money.
	Thrifty bool
	Logger  *slog.Logger
	// Start runs a task until the cache is about to close.
	Start func(func(context.Context))
}

// Unlisted keeps the home from telling others of this host.
const Unlisted = "none"

// A Group is this host among its peers. It is safe for concurrent use.
type Group struct {
	Options
	nonce    uint64
	id       routing.ID
	gate     *gate
	home     *homeNode
	roster   *roster
	listener *listener
	// probing lets one probe at a time have the links.
	probing chan struct{}
	// asked counts the bytes that peers have been asked for and may be sending.
	asked, served atomic.Int64
}

// New starts to listen, if the host shares, and to look for peers.
func New(o Options) (g *Group, err error) {
	g = &Group{Options: o, nonce: rand.Uint64(), gate: newGate(o.Key, o.Papers), probing: make(chan struct{}, 1)}
	g.id = idOf(o.Key.Public(), g.nonce)
	g.home, g.roster = &homeNode{to: o.Link, meter: o.Meter}, newRoster(g)
	if o.Share != "" {
		if g.listener, err = listen(g); err != nil {
			return nil, err
		}
		o.Start(g.listener.serve)
	}
	o.Start(g.followIntroductions)
	if o.Discover {
		o.Start(g.discover)
	}
	return g, nil
}

func (g *Group) followIntroductions(ctx context.Context) {
	for home, err := g.Link.Await(ctx, nil); err == nil; home, err = g.Link.Await(ctx, home) {
		if introducer := remote.IntroducerOf(home); introducer != nil {
			// A host whose address changes connects again, and so announces its new one.
			own := g.listener.addresses(g.Advertise)
			_ = introducer.Join(ctx, own, func(ticket []byte, others []string) {
				if err := g.gate.keep(ticket); err != nil {
					g.Logger.Warn("cannot keep the ticket for peers", "error", err)
				}
				// Hosts have some addresses in common, such as a container bridge's.
				g.roster.learn(byServer, slices.DeleteFunc(others, func(address string) bool { return slices.Contains(own, address) }))
			})
		}
	}
}

func (g *Group) discover(ctx context.Context) {
	if g.Link.Changed.Until(ctx, func() bool { return len(g.Papers.Volume()) > 0 }) == nil {
		mdns.Run(ctx, mdns.Options{
			Volume: g.Papers.Volume(), Sharing: g.listener.address(), Logger: g.Logger,
			Found: func(addresses []string) { g.roster.learn(byMDNS, addresses) },
		})
	}
}

// measureHome keeps what this host tells others of its way home true, without making anyone wait.
func (g *Group) measureHome() {
	select {
	case g.probing <- struct{}{}:
		g.Start(func(ctx context.Context) {
			defer func() { <-g.probing }()
			ctx, cancel := context.WithTimeout(ctx, transport.DeadAfter)
			defer cancel()
			g.home.measure(ctx)
		})
	default:
	}
}

// Add is peer.Group's.
func (g *Group) Add(ctx context.Context, address string) (peer.Member, error) {
	return g.roster.name(ctx, address)
}

// A Batch is blocks that the reader wants.
type Batch struct {
	Refs []content.Ref
	// FromHome is about how many bytes the home would send for them, with deltas.
	FromHome int64
	// NotAtHome says that the home has none of them, so that every peer is worth asking.
	NotAtHome bool
	// Take gets each block that is found, verified, once. It may be called concurrently.
	Take func(i int, block []byte)
}

// Fetch asks the peers that are worth asking. The caller gets the rest from the home.
func (g *Group) Fetch(ctx context.Context, b Batch) {
	const rounds = 3
	s := newSearch(g, b.Refs, routing.Here.Rate, b.Take)
	for range rounds {
		route := g.route(sizeOf(b.Refs), b.FromHome)
		if b.NotAtHome {
			route = g.roster.view().plan.Route(routing.Batch{Bytes: sizeOf(b.Refs), NoRelay: true})
		}
		if len(route) == 0 {
			return
		}
		// A peer that failed has left the trees, and others may have what it promised.
		if s.forward(ctx, route); !s.upset.Swap(false) || len(s.missing()) == 0 || ctx.Err() != nil {
			return
		}
	}
}

func (g *Group) route(bytes, fromHome int64) routing.Route {
	b := routing.Batch{Bytes: bytes, Thrifty: g.Thrifty, NoRelay: g.Link.State().Forced}
	if link, ok := g.home.link(); ok {
		// Above this rate the probes time the processors, and a relay would only add to their work.
		const ample = 8 << 20
		b.Direct, b.NoRelay = max(link.Time(fromHome), 1), link.Rate > ample
	}
	return g.roster.view().plan.Route(b)
}

// Report describes the group for people.
func (g *Group) Report() peer.Report {
	report := peer.Report{Peers: g.roster.list(), BytesServed: g.served.Load()}
	if g.listener != nil {
		report.Sharing = g.listener.address().String()
	}
	const bulk = 1 << 20
	for way := g.route(bulk, bulk).PathTo(routing.Home); len(way) > 0 && way[0].To != routing.Home; way = way[0].Next {
		report.Relay = g.roster.view().nameOf(way[0].To)
	}
	return report
}
