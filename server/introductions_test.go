package server

import (
	"crypto/ed25519"
	"net"
	"slices"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/net/ticket"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

func TestOnlyAKnownKeyGetsATicket(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	s, err := Open(t.TempDir(), Options{})
	check(err)
	defer func() { check(s.Close()) }()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	go func() { _ = s.Serve(l) }()
	join := func(key *rpc.Key) (*pb.Introduction, error) {
		conn, err := (&rpc.Dialer{Address: l.Addr().String(), Key: key}).Dial(t.Context(), time.Minute)
		check(err)
		defer func() { _ = conn.Close() }()
		stream, err := pb.NewIntroductionsClient(conn).Join(t.Context(), &pb.JoinRequest{Volume: DefaultVolume})
		check(err)
		return stream.Recv()
	}
	admin, err := rpc.LoadKey(s.AdminKeyPath())
	check(err)
	reply, err := join(admin)
	check(err)
	v, err := s.registry.volume(DefaultVolume)
	check(err)
	if got, err := ticket.Check(reply.Ticket, admin.Server, admin.Public(), v.Identity(), time.Now()); err != nil || got.User != "admin" || time.Until(got.Expires) > ticket.Life {
		t.Errorf("got %+v, %v", got, err)
	}
	stranger, err := rpc.NewKey("admin", s.registry.identity.Public().(ed25519.PublicKey))
	check(err)
	if _, err := join(stranger); status.Code(err) != codes.Unauthenticated {
		t.Errorf("got %v", err)
	}
}

func TestSharersOfTheSameVolumeAreIntroducedNearestFirst(t *testing.T) {
	var all sharers
	caller := &sharer{volume: 1, addresses: []string{"caller:1"}, site: "office"}
	all.add(caller)
	all.add(&sharer{volume: 1, addresses: []string{"127.0.0.1:1", "far:1"}, site: "home"})
	all.add(&sharer{volume: 2, addresses: []string{"other:1"}, site: "office"})
	leave := all.add(&sharer{volume: 1, addresses: []string{"near:1"}, site: "office"})
	got, changed := all.around(caller)
	leave()
	<-changed
	if after, _ := all.around(caller); !slices.Equal(got, []string{"near:1", "far:1"}) || !slices.Equal(after, got[1:]) {
		t.Errorf("got %q, and then %q", got, after)
	}
}
