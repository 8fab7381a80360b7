package transport

import (
	"context"
	"strconv"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
)

// workTrailer says for how many microseconds a server worked on a stream. Without
// it a client would take a busy server for a slow link, ask for more
// compression, and so make it busier.
const workTrailer = "cfs-work"

// A callTiming adds up the time that the two ends spent on a call.
type callTiming struct{ work time.Duration }

type timingKey struct{}

func timeStreams(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption) (grpc.ClientStream, error) {
	stream, err := open(ctx, desc, conn, method, options...)
	if timing, timed := ctx.Value(timingKey{}).(*callTiming); timed && err == nil {
		return &timedAnswer{stream, timing, time.Now()}, nil
	}
	return stream, err
}

// A timedAnswer counts the time between two receives as the client's work.
type timedAnswer struct {
	grpc.ClientStream
	timing   *callTiming
	received time.Time
}

func (s *timedAnswer) RecvMsg(message any) error {
	s.timing.work += time.Since(s.received)
	err := s.ClientStream.RecvMsg(message)
	if s.received = time.Now(); err == nil {
		return nil
	}
	if values := s.Trailer().Get(workTrailer); len(values) > 0 {
		if micros, err := strconv.ParseUint(values[0], 10, 32); err == nil {
			s.timing.work += time.Duration(micros) * time.Microsecond
		}
	}
	return err
}

// ReportWork runs a server's handler, and tells the client how much of the time was not spent on the link.
func ReportWork(stream grpc.ServerStream, handle func(grpc.ServerStream) error) error {
	timed, start := &timedSender{ServerStream: stream}, time.Now()
	err := handle(timed)
	work := time.Since(start) - time.Duration(timed.blocked.Load())
	stream.SetTrailer(metadata.Pairs(workTrailer, strconv.FormatInt(work.Microseconds(), 10)))
	return err
}

type timedSender struct {
	grpc.ServerStream
	blocked atomic.Int64
}

func (s *timedSender) SendMsg(message any) error {
	defer func(start time.Time) { s.blocked.Add(int64(time.Since(start))) }(time.Now())
	return s.ServerStream.SendMsg(message)
}
