package peers

import (
	"bytes"
	"errors"
	"io"
	"math"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/venus/internal/peers/routing"
)

const (
	// mostBytes bounds what one search can make a relay hold.
	mostBytes = 8 << 20
	// What a peer says of a link is taken within these bounds.
	leastRate        = 1 << 10
	longestRoundTrip = 10 * time.Second
)

func sizeOf(refs []content.Ref) (size int64) {
	for _, ref := range refs {
		size += int64(ref.BlockSize())
	}
	return size
}

func wantsOf(refs []content.Ref) []blockstream.Want {
	wants := make([]blockstream.Want, len(refs))
	for i, ref := range refs {
		wants[i].Ref = ref
	}
	return wants
}

func decodeRefs(packed []byte) (refs []content.Ref, err error) {
	if refs, err = blockstream.DecodeRefs(packed); err != nil || sizeOf(refs) > mostBytes {
		return nil, wire.ErrMalformed
	}
	return refs, nil
}

func encodeRoute(route routing.Route) (hops []*pb.Hop) {
	for _, hop := range route {
		hops = append(hops, &pb.Hop{
			Node: uint64(hop.To), RoundTripMicros: uint32(min(hop.Link.RoundTrip.Microseconds(), math.MaxUint32)),
			BytesPerSecond: uint64(hop.Link.Rate), Next: encodeRoute(hop.Next),
		})
	}
	return hops
}

// decodeRoute refuses a route that names a node twice, or self, and so could go round.
func decodeRoute(hops []*pb.Hop, self routing.ID) (routing.Route, error) {
	return decodeHops(hops, map[routing.ID]bool{self: true, routing.Reader: true})
}

func decodeHops(hops []*pb.Hop, seen map[routing.ID]bool) (route routing.Route, err error) {
	for _, hop := range hops {
		id := routing.ID(hop.GetNode())
		if seen[id] || len(seen) >= routing.MaxNodes+2 {
			return nil, wire.ErrMalformed
		}
		seen[id] = true
		next, err := decodeHops(hop.GetNext(), seen)
		if err != nil {
			return nil, err
		}
		roundTrip := min(time.Duration(hop.GetRoundTripMicros())*time.Microsecond, longestRoundTrip)
		route = append(route, routing.Hop{To: id, Link: routing.Link{RoundTrip: roundTrip, Rate: decodeRate(hop.GetBytesPerSecond())}, Next: next})
	}
	return route, nil
}

func decodeRate(rate uint64) float64 { return min(max(float64(rate), leastRate), routing.Here.Rate) }

// A find is a block, and its place in a list of wants.
type find struct {
	place int
	block []byte
}

func encodeFound(finds []find, effort blockstream.Effort) (*pb.Found, error) {
	var packed bytes.Buffer
	message, out := &pb.Found{Compressed: effort != blockstream.Plain}, blockstream.NewWriter(&packed, effort)
	var err error
	for _, f := range finds {
		message.Blocks = append(message.Blocks, uint32(f.place))
		err = errors.Join(err, out.Put(blockstream.Parcel{Form: blockstream.Whole, Data: f.block}))
	}
	err = errors.Join(err, out.Close())
	message.Parcels = packed.Bytes()
	return message, err
}

// decodeFound passes on verified blocks, up to the first that is not what was asked for.
func decodeFound(message *pb.Found, refs []content.Ref, take func(int, []byte)) error {
	in, err := blockstream.NewReader(bytes.NewReader(message.Parcels), message.Compressed)
	if err != nil || len(message.Blocks) > len(refs) {
		return wire.ErrMalformed
	}
	for _, place := range message.Blocks {
		p, err := in.Next()
		if err != nil || p.Form != blockstream.Whole || int64(place) >= int64(len(refs)) {
			return wire.ErrMalformed
		}
		block, err := p.Open(refs[place], nil)
		if err != nil {
			return err
		}
		take(int(place), block)
	}
	if _, err := in.Next(); !errors.Is(err, io.EOF) {
		return wire.ErrMalformed
	}
	return nil
}
