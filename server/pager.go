package server

import (
	"cmp"
	"context"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// Pages start small, so that a waiting program can go on, and then grow, so
// that they compress well. Their sizes are in Node.Weight.
const (
	firstPage = 64 << 10
	lastPage  = 1 << 20
)

// A pager sends nodes in messages of bounded size.
type pager struct {
	ctx     context.Context
	caller  *caller
	state   home.State
	prepare func(*volume.Node) error
	send    func(*pb.Nodes) error
	// abbreviateFrom is the fewest nodes whose digests are abbreviated, or zero.
	abbreviateFrom int

	nodes           []*volume.Node
	listed, unknown []volume.ID
	weight, limit   int
}

func (s *service) newPager(ctx context.Context, state *pb.State, withSHA1 bool, send func(*pb.Nodes) error) (*pager, error) {
	if withSHA1 && s.withoutSHA1 {
		return nil, errNoCapability
	}
	v, at, err := s.state(ctx, state)
	if err != nil {
		return nil, err
	}
	compress(ctx)
	p := &pager{ctx: ctx, caller: callerOf(ctx), state: at, send: send, limit: firstPage, prepare: func(*volume.Node) error { return nil }}
	if withSHA1 && p.caller.right >= access.MayRead {
		allowance := int64(quickSum)
		p.prepare = func(n *volume.Node) error { return s.sums.fill(v, n, &allowance, func() error { return pace(ctx) }) }
	}
	return p, nil
}

func (p *pager) add(n *volume.Node) error {
	if p.weight >= p.limit {
		if err := p.flush(); err != nil {
			return err
		}
	}
	n = p.caller.shown(n)
	p.nodes, p.weight = append(p.nodes, n), p.weight+n.Weight()
	return cmp.Or(p.prepare(n), pace(p.ctx))
}

// addChanged adds a node unless its record has the given fingerprint.
func (p *pager) addChanged(id volume.ID, n *volume.Node, fingerprint uint64) error {
	if n == nil {
		p.unknown = append(p.unknown, id)
	} else if fingerprint == 0 || fingerprint != p.caller.shown(n).Fingerprint() {
		return p.add(n)
	}
	return pace(p.ctx)
}

func (p *pager) flush() error {
	// Also silence says something: that nothing has changed.
	if err := p.state.Confirm(nil); err != nil || len(p.nodes)+len(p.listed)+len(p.unknown) == 0 {
		return err
	}
	page := &pb.Nodes{Listed: volume.EncodeIDs(p.listed), Unknown: volume.EncodeIDs(p.unknown)}
	if p.abbreviateFrom > 0 && len(p.nodes) >= p.abbreviateFrom {
		check := volume.ContentCheck(p.nodes)
		page.ContentCheck = check[:]
		for _, n := range p.nodes {
			n.Content.Digest = n.Content.Digest.Abbreviated()
		}
	}
	page.Nodes = volume.EncodeNodes(p.nodes...)
	p.nodes, p.listed, p.unknown, p.weight = p.nodes[:0], p.listed[:0], p.unknown[:0], 0
	p.limit = min(4*p.limit, lastPage)
	return p.send(page)
}
