// Package probe is both ends of timing a link with bytes that mean nothing.
package probe

import (
	"crypto/rand"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

const (
	// Sizes double from one that fits a new connection's window, as fast as that grows.
	smallest = 24 << 10
	// Thorough is a size that tells a LAN from anything slower, and Brief one for a metered link.
	Thorough = 16 * smallest
	Brief    = smallest
	// long is enough for the jitter of a round trip not to matter.
	long = 60 * time.Millisecond
)

// The filler is random, since a tunnel may compress.
var filler = sync.OnceValue(func() []byte {
	data := make([]byte, 1<<20)
	_, _ = rand.Read(data) // never fails
	return data
})

// Answer is the far end.
func Answer(request *pb.ProbeRequest) (*pb.ProbeReply, error) {
	if int64(request.Size) > int64(len(filler())) {
		return nil, wire.ErrMalformed
	}
	return &pb.ProbeReply{Filler: filler()[:request.Size]}, nil
}

// Rate returns a link's bytes a second. It asks for more, up to largest, until an answer takes long enough to tell.
func Rate(roundTrip time.Duration, largest uint32, ask func(*pb.ProbeRequest) (*pb.ProbeReply, error)) (rate float64, err error) {
	// A round trip that was taken behind other traffic would make the link seem faster than it is.
	start := time.Now()
	if _, err := ask(new(pb.ProbeRequest)); err != nil {
		return 0, err
	}
	roundTrip = min(roundTrip, time.Since(start))
	for size := uint32(smallest); ; size *= 2 {
		start := time.Now()
		reply, err := ask(&pb.ProbeRequest{Size: size})
		if err != nil {
			return 0, err
		} else if len(reply.Filler) != int(size) {
			return 0, wire.ErrMalformed
		}
		took := time.Since(start)
		flowing := max(took-roundTrip, took/16, time.Microsecond)
		last := flowing >= long || size >= largest
		// Whatever else happens meanwhile can only slow an answer, so the best counts.
		if last || flowing >= long/4 {
			rate = max(rate, float64(size)/flowing.Seconds())
		}
		if last {
			return rate, nil
		}
	}
}
