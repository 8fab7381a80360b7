package server

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc"

	"github.com/caravanfs/caravanfs/internal/core/delta"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

var errNoCapability = errors.New("the server lacks that capability")

// A service answers the calls of clients that the guard has let in.
type service struct {
	pb.UnimplementedVolumesServer
	registry    *registry
	sums        *summer
	logger      *slog.Logger
	withoutSHA1 bool
	heartbeat   time.Duration
	compressors map[blockstream.Effort]*semaphore.Weighted
	entries     memo[entryKey, *pb.LogEntry]
	// likeness has seen the chunks that clients of all volumes have fetched and sent.
	likeness delta.Finder
}

func newService(r *registry, sums *summer, o Options) *service {
	compressors := map[blockstream.Effort]*semaphore.Weighted{blockstream.Best: semaphore.NewWeighted(4), blockstream.Better: semaphore.NewWeighted(16)}
	return &service{
		registry: r, sums: sums, logger: sums.logger, compressors: compressors,
		withoutSHA1: o.WithoutSHA1, heartbeat: cmp.Or(o.Heartbeat, transport.Heartbeat),
	}
}

// compress packs the call's replies, if the client can unpack them.
func compress(ctx context.Context) {
	_ = grpc.SetSendCompressor(ctx, string(transport.Zstd)) // fails if it cannot
}

// volume returns the one that the call was allowed on. Its name may be another's by now.
func (s *service) volume(ctx context.Context) (*home.Volume, error) {
	v, err := s.registry.open(callerOf(ctx).volume)
	if err == nil && !transport.MeansVolume(ctx, v.Identity()) {
		return nil, errChanged
	}
	return v, err
}

func (s *service) state(ctx context.Context, state *pb.State) (*home.Volume, home.State, error) {
	v, err := s.volume(ctx)
	if err != nil {
		return nil, home.State{}, err
	}
	at, err := v.At(state.GetSeq())
	return v, at, err
}

func (s *service) Hello(ctx context.Context, request *pb.HelloRequest) (*pb.HelloReply, error) {
	who := callerOf(ctx)
	reply := &pb.HelloReply{User: who.user.Name, Right: pb.Right(who.right), Rules: volume.Rules}
	for _, c := range transport.Capabilities() {
		if c != transport.SHA1 || !s.withoutSHA1 {
			reply.Capabilities = append(reply.Capabilities, string(c))
		}
	}
	if request.Volume == "" {
		return reply, nil
	}
	v, err := s.volume(ctx)
	if err == nil {
		err = v.Refresh()
	}
	if err != nil {
		return nil, err
	}
	head, _ := v.Head()
	if request.At != nil {
		if head, err = v.PositionAt(*request.At); err != nil {
			return nil, err
		}
	}
	at, err := v.At(head.Seq)
	if err != nil {
		return nil, err
	}
	root, err := at.Named(volume.Root)
	if err = at.Confirm(err); err != nil {
		return nil, err
	}
	reply.Identity, reply.Head, reply.Root = v.Identity(), head.Encode(), volume.EncodeNodes(who.shown(root))
	return reply, nil
}

func (s *service) Commit(ctx context.Context, request *pb.CommitRequest) (*pb.CommitReply, error) {
	v, err := s.volume(ctx)
	if err != nil {
		return nil, err
	}
	ops, err := volume.DecodeOps(request.Ops)
	if err != nil {
		return nil, err
	}
	volume.Attribute(ops, callerOf(ctx).user.Name)
	end, err := v.Commit(ops)
	return &pb.CommitReply{Seq: end.Seq}, err
}

func (s *service) Ordered(ctx context.Context, request *pb.OrderedRequest) (*pb.OrderedReply, error) {
	_, at, err := s.state(ctx, request.State)
	if err != nil {
		return nil, err
	}
	ops, err := volume.DecodeIDs(request.Ops)
	if err != nil || len(ops) > volume.MaxOpsPerMessage {
		return nil, wire.ErrMalformed
	}
	results, err := at.Ordered(ops)
	reply := &pb.OrderedReply{Results: volume.EncodeResults(results)}
	if err == nil && request.Recent {
		var recent volume.Recent
		recent, err = at.Recent(callerOf(ctx).user.Name)
		reply.Recent = recent.Encode()
	}
	return reply, err
}
