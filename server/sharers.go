package server

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"sync"

	"google.golang.org/grpc/peer"

	"github.com/caravanfs/caravanfs/internal/wire"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

const (
	mostAnnounced  = 8
	mostIntroduced = 32
	longestAddress = 260
)

// A sharer is a connected mount, with the addresses at which it shares, if any.
type sharer struct {
	volume    string
	addresses []string
	// site is the address that it calls from, which hosts behind one router have in common.
	site string
}

func newSharer(ctx context.Context, request *pb.JoinRequest) (*sharer, error) {
	s := &sharer{volume: request.Volume}
	if p, ok := peer.FromContext(ctx); ok {
		s.site, _, _ = net.SplitHostPort(p.Addr.String())
	}
	for _, text := range request.Addresses[:min(len(request.Addresses), mostAnnounced)] {
		address, err := rpc.ParseAddress(text)
		if err != nil || len(address) > longestAddress {
			return nil, wire.ErrMalformed
		}
		s.addresses = append(s.addresses, address)
	}
	return s, nil
}

// sharers is who shares just now. It is not stored: mounts join again after a restart.
type sharers struct {
	mu      sync.Mutex
	all     []*sharer
	changed chan struct{}
}

func (s *sharers) add(one *sharer) (remove func()) {
	if len(one.addresses) == 0 {
		return func() {}
	}
	s.change(func() { s.all = append(s.all, one) })
	return func() {
		s.change(func() { s.all = slices.DeleteFunc(s.all, func(other *sharer) bool { return other == one }) })
	}
}

func (s *sharers) change(edit func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if edit(); s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

// around returns where the others share, those of the caller's own site first.
func (s *sharers) around(caller *sharer) (addresses []string, changed <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var near, far []string
	for _, other := range s.all {
		switch {
		case other == caller || other.volume != caller.volume:
		case other.site == caller.site:
			near = append(near, other.addresses...)
		case len(far) < mostIntroduced:
			far = append(far, slices.DeleteFunc(slices.Clone(other.addresses), isLoopback)...)
		}
	}
	if s.changed == nil {
		s.changed = make(chan struct{})
	}
	addresses = append(near, far...)
	return addresses[:min(len(addresses), mostIntroduced)], s.changed
}

func isLoopback(address string) bool {
	parsed, err := netip.ParseAddrPort(address)
	return err == nil && parsed.Addr().IsLoopback()
}
