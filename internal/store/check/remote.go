package check

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/caravanfs/caravanfs/rpc/pb"
)

// Server has a server check itself. A repair offers it what the suppliers
// have, and lets it wait so long for its clients to send more.
func Server(ctx context.Context, server pb.UpkeepClient, repair bool, from Suppliers, patience time.Duration, emit func(Event) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := server.Check(ctx)
	if err != nil {
		return err
	}
	// If a send fails, the next receive says why.
	_ = stream.Send(&pb.CheckRequest{Repair: repair, Supplies: len(from) > 0, Patience: Seconds(patience)})
	for {
		reply, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if reply.Need == nil {
			err = emit(Event{Counts{reply.Records, reply.Blocks, reply.Bytes}, FindingFrom(reply.Finding)})
		} else if need, malformed := needFrom(reply.Need); malformed != nil {
			err = malformed
		} else {
			_ = stream.Send(&pb.CheckRequest{Block: from.Get(ctx, need)})
		}
		if err != nil {
			return err
		}
	}
}

// A Caller is the other end of Server, as the server sees it. Its calls may not overlap.
type Caller struct {
	stream pb.Upkeep_CheckServer
	fail   func(error)
}

// NewCaller is for a stream whose first request has been read. Fail hears if the stream breaks during Supply.
func NewCaller(stream pb.Upkeep_CheckServer, fail func(error)) *Caller { return &Caller{stream, fail} }

// Emit passes an event on.
func (c *Caller) Emit(e Event) error {
	return c.stream.Send(&pb.CheckReply{Records: e.Records, Blocks: e.Blocks, Bytes: e.Bytes, Finding: Message(e.Finding)})
}

// Supply is a Supplier.
func (c *Caller) Supply(_ context.Context, need Need) []byte {
	var answer *pb.CheckRequest
	err := c.stream.Send(&pb.CheckReply{Need: need.message()})
	if err == nil {
		answer, err = c.stream.Recv()
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		c.fail(err)
	}
	return answer.GetBlock()
}
