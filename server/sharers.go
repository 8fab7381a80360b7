package server

import (
	"context"
	"net/netip"
	"slices"
	"sync"

	"github.com/caravanfs/caravanfs/internal/core/wire"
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
	volume    uint32
	addresses []string
	// site is the address that it calls from, which hosts behind one router have in common.
	site string
	// relayed says that it is connected to another server.
	relayed bool
}

func newSharer(ctx context.Context, request *pb.JoinRequest) (*sharer, error) {
	s := &sharer{volume: callerOf(ctx).volume.Number, site: siteOf(ctx)}
	for _, text := range request.Addresses[:min(len(request.Addresses), mostAnnounced)] {
		address, err := rpc.ParseAddress(text)
		if err != nil || len(address) > longestAddress {
			return nil, wire.ErrMalformed
		}
		s.addresses = append(s.addresses, address)
	}
	return s, nil
}

// A circle is the sharers of one volume that a site can reach first. With no site, it is those that any can.
type circle struct {
	volume uint32
	site   string
}

// ownSharers is no volume's number, and rings when any that is connected to this server comes or goes.
const ownSharers = 0

// sharers is who shares just now. Mounts join again after a restart.
type sharers struct {
	changed bells
	mu      sync.Mutex
	circles map[circle][]*sharer
}

func (s *sharers) add(one *sharer) (remove func()) {
	if len(one.addresses) == 0 {
		return func() {}
	}
	s.change(one, func(members []*sharer) []*sharer { return append(members, one) })
	return func() {
		s.change(one, func(members []*sharer) []*sharer {
			return slices.DeleteFunc(members, func(other *sharer) bool { return other == one })
		})
	}
}

// change edits each circle that one belongs in.
func (s *sharers) change(one *sharer, edit func([]*sharer) []*sharer) {
	circles := []circle{{one.volume, one.site}}
	if len(one.fromAfar()) > 0 {
		circles = append(circles, circle{volume: one.volume})
	}
	defer s.changed.ring(one.volume)
	if !one.relayed {
		defer s.changed.ring(ownSharers)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.circles == nil {
		s.circles = map[circle][]*sharer{}
	}
	for _, c := range circles {
		if s.circles[c] = edit(s.circles[c]); len(s.circles[c]) == 0 {
			delete(s.circles, c)
		}
	}
}

// around returns where the others share, those of the caller's own site first.
// It takes no longer for ten thousand sharers than for fifty.
func (s *sharers) around(caller *sharer) (addresses []string, changed <-chan struct{}) {
	changed = s.changed.next(caller.volume)
	s.mu.Lock()
	defer s.mu.Unlock()
	for near := s.circles[circle{caller.volume, caller.site}]; len(near) > 0 && len(addresses) < mostIntroduced; near = near[1:] {
		// Another server may still list the caller itself.
		if !slices.Equal(near[0].addresses, caller.addresses) {
			addresses = append(addresses, near[0].addresses...)
		}
	}
	for far := s.circles[circle{volume: caller.volume}]; len(far) > 0 && len(addresses) < mostIntroduced; far = far[1:] {
		if far[0].site != caller.site {
			addresses = append(addresses, far[0].fromAfar()...)
		}
	}
	return addresses[:min(len(addresses), mostIntroduced)], changed
}

// own encodes as many of those that are connected to this server as anyone would be told of, in order.
func (s *sharers) own() (encoded []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, members := range s.circles {
		for left := mostIntroduced; len(members) > 0 && left > 0; members = members[1:] {
			if !members[0].relayed {
				encoded, left = append(encoded, members[0].encode()), left-1
			}
		}
	}
	slices.Sort(encoded)
	return slices.Compact(encoded)
}

func (s *sharer) fromAfar() []string { return slices.DeleteFunc(slices.Clone(s.addresses), isLoopback) }

func isLoopback(address string) bool {
	parsed, err := netip.ParseAddrPort(address)
	return err == nil && parsed.Addr().IsLoopback()
}
