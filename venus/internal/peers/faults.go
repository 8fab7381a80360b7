package peers

import (
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/lookaside/peer"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

var (
	errStalled   = errors.New("it took far too long to answer")
	errBrokeWord = errors.New("it did not send what it had offered")
	errSelf      = refusal{errors.New("that is this mount itself; name another")}
)

// A refusal says that one side does not accept the other.
type refusal struct{ error }

const ticketAdvice = "both must mount the same volume, and have reached its server within a day"

func isLie(err error) bool {
	return errors.Is(err, content.ErrMismatch) || errors.Is(err, wire.ErrMalformed)
}

// A verdict is what follows from the end of a connection.
type verdict struct {
	state   peer.State
	problem error
	retry   wake.Backoff
}

// These say how long to leave a peer alone, by what went wrong.
var (
	afterLie     = wake.Backoff{First: 10 * time.Minute, Longest: 24 * time.Hour}
	afterStall   = wake.Backoff{First: 15 * time.Second, Longest: 10 * time.Minute}
	afterRefusal = wake.Backoff{First: time.Second, Longest: time.Minute}
	afterLoss    = wake.Backoff{First: time.Second, Longest: 30 * time.Second}
)

func verdictOn(err error) verdict {
	const advice = "check the address, and that the mount there has --share"
	switch code := status.Code(err); {
	case isLie(err):
		return verdict{peer.Avoided, errors.New("it sent something other than was asked for"), afterLie}
	case errors.Is(err, errStalled) || errors.Is(err, errBrokeWord):
		return verdict{peer.Avoided, err, afterStall}
	case errors.As(err, new(refusal)):
		return verdict{peer.Refused, err, afterRefusal}
	case code == codes.PermissionDenied:
		err = fmt.Errorf("it refuses this host (%.200q); %s", status.Convert(err).Message(), ticketAdvice)
		return verdict{peer.Refused, err, afterRefusal}
	case code == codes.Unavailable || code == codes.Canceled || code == codes.DeadlineExceeded:
		err = errors.New("the connection was lost")
	case errors.Is(err, transport.ErrSilent):
		err = errors.New("it does not answer; " + advice)
	default:
		// The dialler's own words are about servers.
		if errno, ok := errors.AsType[syscall.Errno](err); ok {
			err = fmt.Errorf("%w; %s", errno, advice)
		} else if errors.As(err, new(*net.DNSError)) {
			err = errors.New("no such host; " + advice)
		} else {
			err = errors.New("what answers there is not a peer; " + advice)
		}
	}
	return verdict{peer.Unreachable, err, afterLoss}
}
