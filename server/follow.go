package server

import (
	"errors"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// mostBehind bounds the counting that a follower can ask for.
const mostBehind = 1 << 20

var errFarBehind = errors.New("the position is too far behind")

func (s *service) Follow(request *pb.FollowRequest, stream pb.Volumes_FollowServer) error {
	v, err := s.volume(stream.Context())
	if err != nil {
		return err
	}
	after, err := volume.DecodePosition(request.After)
	if err != nil {
		return err
	}
	polls := v.Retention.Polls()
	if err := v.Refresh(); err != nil {
		return err
	}
	if request.MostBehind = min(request.MostBehind, mostBehind); request.Paused {
		request.MostBehind = 0
	}
	if behind, err := v.Behind(after, int(request.MostBehind)); err != nil {
		return err
	} else if request.MostBehind > 0 && behind >= int(request.MostBehind) {
		return errFarBehind
	}
	compress(stream.Context())
	heartbeat := time.NewTimer(0)
	defer heartbeat.Stop()
	for seq := after.Seq; ; {
		_, moved := v.Head()
		polled := v.Retention.Polls()
		head, _ := v.Head()
		if request.Paused {
			head = after
		}
		for ; seq < head.Seq; seq++ {
			if err := s.sendEntry(stream, v, seq+1); err != nil {
				return err
			}
		}
		if err := v.Err(); err != nil {
			return err
		} else if polled != polls {
			polls = polled
			if err := stream.Send(&pb.LogEntry{RenewPin: true}); err != nil {
				return err
			}
		}
		select {
		case <-moved:
		case <-stream.Context().Done():
			return stream.Context().Err()
		case <-heartbeat.C:
			heartbeat.Reset(s.heartbeat)
			// A server that is cut off from its store must not pass for one with no news.
			if err := v.RefreshSince(time.Now().Add(-s.heartbeat)); err != nil {
				return err
			} else if err := stream.Send(&pb.LogEntry{}); err != nil {
				return err
			}
		}
	}
}

type entryKey struct {
	volume *home.Volume
	seq    uint64
	// hashes keeps what readers get apart from what those get who may only list.
	hashes bool
}

// sendEntry reads and packs an entry once for all who follow closely.
func (s *service) sendEntry(stream pb.Volumes_FollowServer, v *home.Volume, seq uint64) error {
	who := callerOf(stream.Context())
	if err := who.share.Work(stream.Context()); err != nil {
		return err
	}
	message, err := s.entries.get(entryKey{v, seq, who.right >= access.MayRead}, func() (*pb.LogEntry, int, error) {
		entry, err := v.Entry(seq)
		if err != nil {
			return nil, 0, err
		}
		nodes := make([]*volume.Node, len(entry.Nodes))
		for i, n := range entry.Nodes {
			nodes[i] = who.shown(n)
		}
		message := &pb.LogEntry{Results: volume.EncodeResults(entry.Results), Nodes: volume.EncodeNodes(nodes...)}
		return message, len(message.Results) + len(message.Nodes), nil
	})
	if err != nil {
		return err
	}
	return stream.Send(message)
}
