package remote

import (
	"context"
	"errors"
	"fmt"
	"io"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/net/transport"
)

var kinds = map[codes.Code]error{
	codes.Unauthenticated: ErrEnded, codes.PermissionDenied: ErrEnded, codes.NotFound: ErrEnded,
	codes.OutOfRange: ErrDiverged, codes.Aborted: ErrFarBehind, codes.FailedPrecondition: ErrIncomplete,
	codes.ResourceExhausted: ErrFull,
}

func translate(ctx context.Context, err error) error {
	s, isStatus := status.FromError(err)
	switch {
	case err == nil || !isStatus:
		return err
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case s.Code() == codes.Unavailable && len(s.Details()) > 0:
		return kindError{ErrOffline, s.Message()}
	case s.Code() == codes.Unavailable || s.Code() == codes.Canceled:
		return kindError{ErrOffline, "the connection to the server was lost"}
	case s.Code() == codes.PermissionDenied && len(s.Details()) > 0:
		return Denial(s.Message())
	case kinds[s.Code()] != nil:
		return kindError{kinds[s.Code()], s.Message()}
	}
	return fmt.Errorf("the server failed: %s", s.Message())
}

// call runs one request. A timed one feeds the estimates of the link.
func (s *session) call(ctx context.Context, timed bool, do func(context.Context) error) error {
	s.server.Requests.Add(1)
	s.calls.Add(1)
	defer s.ended.Add(1)
	defer s.calls.Add(-1)
	inner, cancel := context.WithCancel(ctx)
	defer cancel()
	if identity := s.identity.Load(); identity != nil {
		inner = transport.ForVolume(inner, *identity)
	}
	inner, done := s.meter.Time(inner)
	err := do(inner)
	if err == nil && timed {
		done()
	}
	return translate(ctx, err)
}

// packed compresses a request that is large enough to gain from it.
func packed(size int) []grpc.CallOption {
	if size > 512 {
		return []grpc.CallOption{grpc.UseCompressor(string(transport.Zstd))}
	}
	return nil
}

// A method is one of a generated client's.
type method[Request, Reply any] func(context.Context, Request, ...grpc.CallOption) (Reply, error)

// ask makes an untimed call that has one reply.
func ask[Request, Reply any](
	ctx context.Context, s *session, m method[Request, Reply], request Request, options ...grpc.CallOption,
) (reply Reply, err error) {
	err = s.call(ctx, false, func(ctx context.Context) (err error) {
		reply, err = m(ctx, request, options...)
		return err
	})
	return reply, err
}

// receive makes an untimed call whose replies are a stream.
func receive[Request, Reply any](
	ctx context.Context, s *session, m method[Request, grpc.ServerStreamingClient[Reply]], request Request,
	take func(*Reply) error,
) error {
	return s.call(ctx, false, func(ctx context.Context) error {
		stream, err := m(ctx, request)
		return Each(stream, err, take)
	})
}

// oneEach checks that a call, which gave err, has answered once for each ref.
func oneEach(answers []bool, refs []content.Ref, err error) ([]bool, error) {
	if err == nil && len(answers) != len(refs) {
		return nil, wire.ErrMalformed
	}
	return answers, err
}

// Each passes on the messages of a stream, whose opening gave err, until its end.
func Each[T any](stream grpc.ServerStreamingClient[T], err error, take func(*T) error) error {
	for err == nil {
		var message *T
		if message, err = stream.Recv(); errors.Is(err, io.EOF) {
			return nil
		} else if err == nil {
			err = take(message)
		}
	}
	return err
}
