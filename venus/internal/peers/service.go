package peers

import (
	"context"
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/probe"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/venus/internal/peers/routing"
)

// messageSize is large enough to compress well, and small enough to keep a chain of relays busy.
const messageSize = 128 << 10

var errMalformed = status.Error(codes.InvalidArgument, "the request is malformed")

// A service answers peers. Every call but Meet starts with caller.
type service struct {
	pb.UnimplementedPeerServer
	group *Group
}

// caller says who is calling, or refuses.
func (s *service) caller(ctx context.Context) (Identity, error) {
	who, ok := s.group.gate.recognise(transport.Caller(ctx))
	if !ok {
		return Identity{}, status.Error(codes.PermissionDenied, "no good ticket has been shown")
	}
	return who, nil
}

func (s *service) Meet(ctx context.Context, shown *pb.Credentials) (*pb.MeetReply, error) {
	g := s.group
	if err := g.gate.admit(transport.Caller(ctx), shown); err != nil {
		return nil, status.Error(codes.PermissionDenied, err.Error())
	}
	neighbours := g.roster.view().neighbours()
	if link, ok := g.home.link(); ok && !g.Thrifty {
		neighbours = append(neighbours, routing.Hop{To: routing.Home, Link: link})
		g.measureHome()
	}
	return &pb.MeetReply{Credentials: g.gate.credentials(), Nonce: g.nonce, Host: []byte(g.Host), Neighbours: encodeRoute(neighbours)}, nil
}

func (s *service) Probe(ctx context.Context, request *pb.ProbeRequest) (*pb.ProbeReply, error) {
	if _, err := s.caller(ctx); err != nil {
		return nil, err
	}
	reply, err := probe.Answer(request)
	if err != nil {
		return nil, errMalformed
	}
	return reply, nil
}

// accept checks a request, and returns the search that continues it. That has no taker yet.
func (s *service) accept(ctx context.Context, request *pb.Search) (*search, routing.Route, error) {
	who, err := s.caller(ctx)
	if err != nil {
		return nil, nil, err
	}
	refs, errRefs := decodeRefs(request.Wants)
	route, errRoute := decodeRoute(request.Route, s.group.id)
	if errRefs != nil || errRoute != nil {
		return nil, nil, errMalformed
	}
	if s.group.Thrifty {
		route = route.WithoutHome()
	}
	next := newSearch(s.group, refs, decodeRate(request.Bottleneck), nil)
	next.forGuest = request.ForGuest || !who.Own
	return next, route, nil
}

// offers gives pending work only to the user's own hosts. A private block goes
// not even to those, which would pass it on.
func (s *service) offers(ref content.Ref, forGuest bool) bool {
	if ref.IsHole() {
		return false
	}
	if s.group.Blocks.Pinned(ref) {
		return !forGuest
	}
	return s.group.Blocks.Shareable(ref)
}

func (s *service) Test(request *pb.Search, stream pb.Peer_TestServer) error {
	search, route, err := s.accept(stream.Context(), request)
	if err != nil {
		return err
	}
	var sending sync.Mutex
	tell := func(holder routing.ID, places []int) {
		message := &pb.Holding{Node: uint64(holder)}
		for _, i := range places {
			message.Blocks = append(message.Blocks, uint32(i))
		}
		sending.Lock()
		defer sending.Unlock()
		_ = stream.Send(message) // a failure ends the stream's context
	}
	var held []int
	for i, ref := range search.refs {
		if s.offers(ref, search.forGuest) && s.group.Blocks.Has(ref) {
			held = append(held, i)
		}
	}
	if len(held) > 0 {
		tell(s.group.id, held)
	}
	if len(held) < len(search.refs) {
		search.test(stream.Context(), route.WithoutHome(), tell)
	}
	return nil
}

func (s *service) Fetch(request *pb.Search, stream pb.Peer_FetchServer) error {
	search, route, err := s.accept(stream.Context(), request)
	if err != nil {
		return err
	}
	// There is room for every block, so that a slow reader never looks like a stalled child.
	finds := make(chan find, len(search.refs))
	search.take = func(i int, block []byte) { finds <- find{i, block} }
	ctx, cancel := context.WithCancel(stream.Context())
	var searching sync.WaitGroup
	defer searching.Wait()
	defer cancel()
	searching.Go(func() {
		defer close(finds)
		for i, ref := range search.refs {
			if s.offers(ref, search.forGuest) {
				if block, err := s.group.Blocks.Get(content.Piece{Ref: ref}); err == nil {
					search.deliver(i, block)
				}
			}
		}
		search.forward(ctx, route)
	})
	// The best compression would cost a neighbour more than a favour should.
	return s.send(stream, finds, min(blockstream.EffortFor(search.bottleneck), blockstream.Better))
}

// send packs together the blocks that are ready, and never waits for more.
func (s *service) send(stream pb.Peer_FetchServer, finds <-chan find, effort blockstream.Effort) error {
	for first := range finds {
		ready, size := []find{first}, len(first.block)
		for size < messageSize && len(finds) > 0 {
			next := <-finds
			ready, size = append(ready, next), size+len(next.block)
		}
		s.group.served.Add(int64(size))
		message, err := encodeFound(ready, effort)
		if err == nil {
			err = stream.Send(message)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
