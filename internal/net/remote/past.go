package remote

import (
	"context"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

func (s *session) History(ctx context.Context, seq uint64, path string, most int) (versions []volume.Held, err error) {
	request := &pb.HistoryRequest{State: s.state(seq), Path: []byte(path), Most: uint32(most)}
	err = receive(ctx, s, s.client.History, request, func(message *pb.Version) (err error) {
		if len(versions) == most {
			return wire.ErrMalformed
		}
		version := volume.Held{Seq: message.Seq, Path: string(message.Path)}
		if len(message.Node) > 0 {
			version.Node, err = volume.DecodeNode(message.Node)
		}
		versions = append(versions, version)
		return err
	})
	return versions, err
}

func (s *session) Restore(ctx context.Context, r volume.Restoration) (end uint64, err error) {
	request := &pb.RestoreRequest{State: s.state(r.From), To: r.To, Origin: r.Origin, Host: []byte(r.Host)}
	reply, err := ask(ctx, s, s.client.Restore, request)
	return reply.GetSeq(), err
}

func (s *session) Ordered(ctx context.Context, seq uint64, ops []volume.ID) (all []volume.Result, err error) {
	for some := range slices.Chunk(ops, volume.MaxOpsPerMessage) {
		reply, err := ask(ctx, s, s.client.Ordered, &pb.OrderedRequest{State: s.state(seq), Ops: volume.EncodeIDs(some)})
		if err != nil {
			return nil, err
		}
		results, err := volume.DecodeResults(reply.Results)
		if err != nil {
			return nil, err
		}
		all = append(all, results...)
	}
	return all, nil
}

func (s *session) Recent(ctx context.Context, seq uint64) (recent volume.Recent, err error) {
	reply, err := ask(ctx, s, s.client.Ordered, &pb.OrderedRequest{State: s.state(seq), Recent: true})
	if err != nil {
		return recent, err
	}
	return volume.DecodeRecent(reply.Recent)
}
