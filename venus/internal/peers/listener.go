package peers

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"google.golang.org/grpc"

	"github.com/caravanfs/caravanfs/internal/net/braid"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/venus/internal/peers/mdns"
)

// A listener accepts peers. It is nil on a host that does not share.
type listener struct {
	net.Listener
	server *grpc.Server
}

func listen(g *Group) (*listener, error) {
	options, err := g.Key.PeerOptions()
	if err != nil {
		return nil, err
	}
	l, err := net.Listen("tcp", g.Share)
	if failed, ok := errors.AsType[*net.OpError](err); ok {
		err = failed.Err
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w; choose another --share", g.Share, err)
	}
	l = braid.Listen(l)
	server := grpc.NewServer(append(options, grpc.WaitForHandlers(true))...)
	pb.RegisterPeerServer(server, &service{group: g})
	return &listener{l, server}, nil
}

func (l *listener) serve(ctx context.Context) {
	defer l.server.Stop()
	go func() { _ = l.server.Serve(l.Listener) }()
	<-ctx.Done()
	_ = l.Close()
}

func (l *listener) address() netip.AddrPort {
	if l == nil {
		return netip.AddrPort{}
	}
	address := l.Addr().(*net.TCPAddr).AddrPort()
	return netip.AddrPortFrom(address.Addr().Unmap(), address.Port())
}

// addresses returns what the home should tell others.
func (l *listener) addresses(advertise string) (addresses []string) {
	switch own := l.address(); {
	case l == nil || advertise == Unlisted:
	case advertise != "":
		addresses = []string{advertise}
	case !own.Addr().IsUnspecified():
		addresses = []string{own.String()}
	default:
		for _, n := range mdns.Networks() {
			addresses = append(addresses, netip.AddrPortFrom(n.Prefix.Addr(), own.Port()).String())
		}
	}
	return addresses
}
