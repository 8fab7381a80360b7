package server

import (
	"context"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/net/probe"
	"github.com/caravanfs/caravanfs/internal/net/ticket"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// introductions tells the mounts of a volume of each other, and vouches for them.
type introductions struct {
	pb.UnimplementedIntroductionsServer
	service *service
	sharers sharers
}

func (s *introductions) Probe(_ context.Context, request *pb.ProbeRequest) (*pb.ProbeReply, error) {
	return probe.Answer(request)
}

func (s *introductions) Join(request *pb.JoinRequest, stream pb.Introductions_JoinServer) error {
	ctx := stream.Context()
	signed, err := s.issue(ctx)
	if err != nil {
		return err
	}
	caller, err := newSharer(ctx, request)
	if err != nil {
		return err
	}
	defer s.sharers.add(caller)()
	// A host that sets out has most of its ticket's life before it.
	renew := time.NewTicker(ticket.Life / 24)
	defer renew.Stop()
	var told []string
	for fresh := true; ; {
		addresses, changed := s.sharers.around(caller)
		if fresh || !slices.Equal(addresses, told) {
			if err := stream.Send(&pb.Introduction{Ticket: signed, Addresses: addresses}); err != nil {
				return err
			}
		}
		told, fresh = addresses, false
		select {
		case <-changed:
			// However fast hosts come and go, the others look only this often.
			time.Sleep(100 * time.Millisecond)
		case <-ctx.Done():
			return ctx.Err()
		case <-renew.C:
			if signed, err = s.issue(ctx); err != nil {
				return err
			}
			fresh = true
		}
	}
}

// issue gives a ticket to a caller who may read the volume.
func (s *introductions) issue(ctx context.Context) ([]byte, error) {
	r, holder := s.service.registry, transport.Caller(ctx)
	v, err := s.service.volume(ctx)
	if err != nil {
		return nil, err
	}
	return ticket.Ticket{Holder: holder, Volume: v.Identity(), User: callerOf(ctx).user.Name, Expires: time.Now().Add(ticket.Life)}.Sign(r.identity), nil
}
