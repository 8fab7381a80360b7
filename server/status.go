package server

import (
	"context"
	"errors"
	"io"
	"net"
	"syscall"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/notes"
	"github.com/caravanfs/caravanfs/server/internal/accounts"
	"github.com/caravanfs/caravanfs/server/internal/fairshare"
	"github.com/caravanfs/caravanfs/server/internal/pgs3"
)

// otherRules turns down a client that merges by other rules than the server.
type otherRules string

func (e otherRules) Error() string { return string(e) }

// statusOf is the one place where an error becomes a gRPC status.
func statusOf(err error) *status.Status {
	s, isStatus := status.FromError(err)
	if isStatus {
		return s
	}
	s = describe(err)
	if s.Code() == codes.Unavailable || errors.Is(err, accounts.ErrSuspended) || errors.As(err, new(otherRules)) {
		// The detail tells the server's own words from gRPC's for a broken connection, and a denial that will pass from one that lasts.
		s, _ = s.WithDetails(new(errdetails.RetryInfo))
	}
	return s
}

func describe(err error) *status.Status {
	if code, told := codeOf(err); told {
		return status.New(code, err.Error())
	}
	// The details of the server's own troubles are for its log.
	switch {
	case errors.Is(err, syscall.ENOSPC):
		return status.New(codes.ResourceExhausted, "no space left on the server's disk; ask its administrator to make room")
	case errors.Is(err, kv.ErrUnavailable):
		return status.New(codes.Unavailable, "the server cannot reach its store; its log has the details")
	case errors.Is(err, kv.ErrDamaged):
		return status.New(codes.DataLoss, "its data is damaged; its log has the details")
	}
	return status.New(codes.Internal, "its log has the details")
}

func isOwnFault(err error) bool {
	_, isStatus := status.FromError(err)
	_, told := codeOf(err)
	return !isStatus && !told
}

// codeOf knows the errors whose words are for the caller.
func codeOf(err error) (code codes.Code, told bool) {
	is := func(kinds ...error) bool {
		for _, kind := range kinds {
			if errors.Is(err, kind) {
				return true
			}
		}
		return false
	}
	switch {
	case is(kv.ErrUnavailable):
		// It may wrap any of the network's errors below.
	case is(accounts.ErrUnknownKey, accounts.ErrEndedKey):
		return codes.Unauthenticated, true
	case errors.As(err, new(denial)), errors.As(err, new(otherRules)), is(home.ErrOthersHost, accounts.ErrSuspended):
		return codes.PermissionDenied, true
	case is(accounts.ErrNoVolume, accounts.ErrNoUser, home.ErrDeleted):
		return codes.NotFound, true
	case is(accounts.ErrTaken):
		return codes.AlreadyExists, true
	case is(errNoCapability):
		return codes.Unimplemented, true
	case is(home.ErrUnknownPosition):
		return codes.OutOfRange, true
	case is(errFarBehind, home.ErrCollected, notes.ErrBusy):
		return codes.Aborted, true
	case errors.As(err, new(*home.MissingError)), is(accounts.ErrLastAdmin, home.ErrHasData, pgs3.ErrCopy):
		return codes.FailedPrecondition, true
	case is(notes.ErrNewer):
		return codes.FailedPrecondition, true
	case is(wire.ErrMalformed, volume.ErrNewer, content.ErrMismatch, io.ErrUnexpectedEOF, accounts.ErrInvalid, home.ErrWithLostHost, home.ErrDisturbed, home.ErrBadSchedule):
		return codes.InvalidArgument, true
	case is(home.ErrOverQuota, errTooLarge):
		return codes.ResourceExhausted, true
	case is(errStopping, errChanged, fairshare.ErrBusy):
		return codes.Unavailable, true
	case is(context.Canceled, context.DeadlineExceeded, net.ErrClosed):
		return codes.Canceled, true
	}
	return codes.Internal, false
}
