package remote

import (
	"context"

	"github.com/caravanfs/caravanfs/internal/net/probe"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// An Introducer is a Home that knows of the volume's other mounts.
type Introducer interface {
	// Join announces where this host shares, and passes on each ticket and list of others, for ever.
	Join(ctx context.Context, addresses []string, take func(ticket []byte, others []string)) error
	// Measure gives the link's meter something to go by.
	Measure(ctx context.Context) error
}

// IntroducerOf returns nil for a home that is no server.
func IntroducerOf(home Home) Introducer {
	if s, ok := home.(*session); ok {
		return s
	}
	return nil
}

func (s *session) Join(ctx context.Context, addresses []string, take func(ticket []byte, others []string)) error {
	if s.listsOnly {
		return ErrDenied
	}
	stream, err := pb.NewIntroductionsClient(s.conn).Join(ctx, &pb.JoinRequest{Volume: s.server.Volume, Addresses: addresses})
	for err == nil {
		var message *pb.Introduction
		if message, err = stream.Recv(); err == nil {
			take(message.Ticket, message.Addresses)
		}
	}
	return translate(ctx, err)
}

func (s *session) Measure(ctx context.Context) error {
	_, err := probe.Rate(s.meter.Estimate().RoundTrip, probe.Thorough, func(request *pb.ProbeRequest) (reply *pb.ProbeReply, err error) {
		err = s.call(ctx, true, func(ctx context.Context) (err error) {
			reply, err = pb.NewIntroductionsClient(s.conn).Probe(ctx, request)
			return err
		})
		return reply, err
	})
	return err
}
