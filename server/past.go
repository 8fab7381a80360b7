package server

import (
	"context"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

func (s *service) History(request *pb.HistoryRequest, stream pb.Volumes_HistoryServer) error {
	const mostVersions = 10_000
	_, state, err := s.state(stream.Context(), request.State)
	if err != nil {
		return err
	}
	if volume.CheckPath(string(request.Path)) != nil {
		return wire.ErrMalformed
	}
	versions, err := state.History(string(request.Path), int(min(request.Most, mostVersions)))
	for i := 0; i < len(versions) && err == nil; i++ {
		message := &pb.Version{Seq: versions[i].Seq, Path: []byte(versions[i].Path)}
		if n := versions[i].Node; n != nil {
			message.Node = volume.EncodeNodes(n)
		}
		err = stream.Send(message)
	}
	return err
}

func (s *service) Restore(ctx context.Context, request *pb.RestoreRequest) (*pb.CommitReply, error) {
	v, _, err := s.state(ctx, request.State)
	if err != nil {
		return nil, err
	} else if len(request.Host) > volume.MaxHost || request.Origin == 0 || request.To > request.State.Seq {
		return nil, wire.ErrMalformed
	}
	// Once it has begun it goes on without its caller, so as not to leave a mixture.
	if err = ctx.Err(); err == nil {
		by := volume.Author{User: callerOf(ctx).user.Name, Host: string(request.Host)}
		wanted := volume.Restoration{To: request.To, From: request.State.Seq, Origin: request.Origin, Author: by}
		err = v.Restore(wanted, func(ops []*volume.Op) error {
			_, err := v.Commit(ops)
			return err
		})
	}
	head, _ := v.Head()
	return &pb.CommitReply{Seq: head.Seq}, err
}
