package server

import (
	"context"
	"errors"
	"io"
	"syscall"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/content"
	"github.com/caravanfs/caravanfs/internal/home"
	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/internal/wire"
	"github.com/caravanfs/caravanfs/rpc"
)

// guard runs every handler, and only for a known key.
func (s *Server) guard(ctx context.Context, method string, handle func() error) error {
	_, err := s.registry.user(rpc.Caller(ctx))
	if err == nil {
		err = handle()
	}
	if _, isStatus := status.FromError(err); isStatus {
		return err
	}
	code := codeOf(err)
	if message, own := ownFaults[code]; own {
		s.logger.Error("a call failed", "method", method, "error", err)
		return status.Error(code, message)
	}
	return status.Error(code, err.Error())
}

// ownFaults is what clients are told of the server's troubles. The details are for its log.
var ownFaults = map[codes.Code]string{
	codes.ResourceExhausted: "no space left on the server's disk; ask its administrator to make room",
	codes.DataLoss:          "its data is damaged; its log has the details",
	codes.Internal:          "its log has the details",
}

func (s *Server) guardCall(ctx context.Context, request any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (reply any, err error) {
	err = s.guard(ctx, info.FullMethod, func() (err error) {
		reply, err = handler(ctx, request)
		return err
	})
	return reply, err
}

func (s *Server) guardStream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
	return s.guard(stream.Context(), info.FullMethod, func() error {
		return rpc.ReportWork(stream, func(stream grpc.ServerStream) error { return handler(service, stream) })
	})
}

// codeOf is the one place where an error's kind becomes a gRPC status.
func codeOf(err error) codes.Code {
	switch {
	case errors.Is(err, errUnknownKey):
		return codes.Unauthenticated
	case errors.Is(err, home.ErrOthersHost):
		return codes.PermissionDenied
	case errors.Is(err, errNoVolume):
		return codes.NotFound
	case errors.Is(err, errNoCapability):
		return codes.Unimplemented
	case errors.Is(err, home.ErrUnknownPosition):
		return codes.OutOfRange
	case errors.Is(err, errFarBehind):
		return codes.Aborted
	case errors.As(err, new(*home.MissingError)):
		return codes.FailedPrecondition
	case errors.Is(err, wire.ErrMalformed), errors.Is(err, content.ErrMismatch), errors.Is(err, io.ErrUnexpectedEOF):
		return codes.InvalidArgument
	case errors.Is(err, syscall.ENOSPC):
		return codes.ResourceExhausted
	case errors.Is(err, kv.ErrDamaged):
		return codes.DataLoss
	case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		return codes.Canceled
	}
	return codes.Internal
}
