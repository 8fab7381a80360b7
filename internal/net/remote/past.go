package remote

import (
	"context"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

func (s *session) History(ctx context.Context, seq uint64, path string, most int) (versions []volume.Held, err error) {
	err = s.call(ctx, false, func(ctx context.Context) error {
		stream, err := s.client.History(ctx, &pb.HistoryRequest{State: s.state(seq), Path: []byte(path), Most: uint32(most)})
		return Each(stream, err, func(message *pb.Version) (err error) {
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
	})
	return versions, err
}

func (s *session) Restore(ctx context.Context, r volume.Restoration) (end uint64, err error) {
	err = s.call(ctx, false, func(ctx context.Context) error {
		reply, err := s.client.Restore(ctx, &pb.RestoreRequest{State: s.state(r.From), To: r.To, Origin: r.Origin, Host: []byte(r.Host)})
		end = reply.GetSeq()
		return err
	})
	return end, err
}

func (s *session) Ordered(ctx context.Context, seq uint64, ops []volume.ID) (all []volume.Result, err error) {
	for some := range slices.Chunk(ops, volume.MaxOpsPerMessage) {
		if err := s.call(ctx, false, func(ctx context.Context) error {
			reply, err := s.client.Ordered(ctx, &pb.OrderedRequest{State: s.state(seq), Ops: volume.EncodeIDs(some)})
			if err != nil {
				return err
			}
			results, err := volume.DecodeResults(reply.Results)
			all = append(all, results...)
			return err
		}); err != nil {
			return nil, err
		}
	}
	return all, nil
}

func (s *session) Recent(ctx context.Context, seq uint64) (recent volume.Recent, err error) {
	err = s.call(ctx, false, func(ctx context.Context) error {
		reply, err := s.client.Ordered(ctx, &pb.OrderedRequest{State: s.state(seq), Recent: true})
		if err == nil {
			recent, err = volume.DecodeRecent(reply.Recent)
		}
		return err
	})
	return recent, err
}
