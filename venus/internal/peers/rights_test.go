package peers

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/ticket"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

func TestGuestWithATicketGetsAllButPendingWork(test *testing.T) {
	t := newTrain(test)
	ana := t.user("ana", time.Hour)
	sharer, relay := t.host(ana, holding("shared", "pending")), t.host(ana, nil)
	t.connect(relay, at(sharer))
	for _, through := range []*Group{sharer, relay} {
		guest := t.host(t.user("bob", time.Hour), nil)
		t.connect(guest, at(through))
		t.eventually("the shared block", func() bool { return len(t.fetch(guest, "shared")) > 0 })
		if got := t.fetch(guest, "pending", "absent"); len(got) > 0 {
			t.Errorf("got %q", got)
		}
		if p := guest.Report().Peers[0]; p.User != "ana" || p.Own || p.Hits != 1 {
			t.Errorf("got %+v", p)
		}
	}
}

func TestOwnHostsNeedNoTicketButTheSameVolume(test *testing.T) {
	t := newTrain(test)
	ana := user{key: t.user("ana", 0).key, volume: theVolume}
	sharer, laptop := t.host(ana, holding("shared", "pending")), t.host(ana, nil)
	t.connect(laptop, at(sharer))
	if got := t.fetch(laptop, "shared", "pending"); !slices.Equal(got, []string{"shared", "pending"}) || !laptop.Report().Peers[0].Own {
		t.Errorf("got %q from %+v", got, laptop.Report())
	}
	ana.volume = []byte("another")
	if _, err := t.host(ana, nil).Add(t.Context(), at(sharer)); err == nil || !strings.Contains(err.Error(), "different volumes") {
		t.Errorf("got %v", err)
	}
}

// answers returns how each call but Meet ends, when it is about text.
func (t *train) answers(client pb.PeerClient, text string) (answers []string) {
	search := &pb.Search{Wants: blockstream.EncodeWants(blockstream.Want{Ref: content.ChunkRef([]byte(text))})}
	tests, err := client.Test(t.Context(), search)
	t.check(err)
	fetches, err := client.Fetch(t.Context(), search)
	t.check(err)
	_, errTest := tests.Recv()
	_, errFetch := fetches.Recv()
	_, errProbe := client.Probe(t.Context(), new(pb.ProbeRequest))
	for _, err := range []error{errTest, errFetch, errProbe, t.follow(client)} {
		if status.Code(err) != codes.PermissionDenied {
			t.Fatalf("a call about %q was not refused: %v", text, err)
		}
		answers = append(answers, err.Error())
	}
	return answers
}

func (t *train) follow(client pb.PeerClient) error {
	stream, err := client.Follow(t.Context(), &pb.PeerFollowRequest{After: volume.Position{}.Encode(), Offline: true})
	if err == nil {
		_, err = stream.Recv()
	}
	return err
}

// A diary is a Log with one bundle.
type diary struct{ Log }

func (diary) Give(_ context.Context, _ volume.Position, _ bool, send func([]byte) error) error {
	return send([]byte("names"))
}

func TestNamesGoOnlyToHoldersOfTheSameKey(test *testing.T) {
	t := newTrain(test)
	ana := t.user("ana", time.Hour)
	sharer := t.host(ana, nil, func(o *Options) { o.Log = diary{} })
	for u, want := range map[*user]codes.Code{&ana: codes.OK, new(t.user("bob", time.Hour)): codes.PermissionDenied} {
		client := t.dial(*u, sharer)
		_, err := client.Meet(t.Context(), &pb.Credentials{Volume: theVolume, Ticket: u.ticket})
		t.check(err)
		if err := t.follow(client); status.Code(err) != want {
			t.Errorf("%s: got %v", u.key.User, err)
		}
	}
}

func (t *train) dial(u user, g *Group) pb.PeerClient {
	conn, _, err := (&rpc.Dialer{Address: at(g), Key: u.key}).DialPeer(t.Context(), time.Minute)
	t.check(err)
	t.Cleanup(func() { _ = conn.Close() })
	return pb.NewPeerClient(conn)
}

func TestPeerWithoutRightsLearnsNothing(test *testing.T) {
	t := newTrain(test)
	sharer, eve := t.host(t.user("ana", time.Hour), holding("here")), t.user("eve", -time.Second)
	good := ticket.Ticket{Holder: eve.key.Public(), Volume: theVolume, Expires: time.Now().Add(time.Hour)}
	elsewhere := good
	elsewhere.Volume = []byte("another")
	client := t.dial(eve, sharer)
	for name, shown := range map[string][]byte{
		"none": nil, "run out": eve.ticket, "borrowed": t.user("bob", time.Hour).ticket,
		"another volume's": elsewhere.Sign(t.server), "another server's": good.Sign(otherServer()),
	} {
		if _, err := client.Meet(t.Context(), &pb.Credentials{Volume: theVolume, Ticket: shown}); status.Code(err) != codes.PermissionDenied {
			t.Errorf("%s: got %v", name, err)
		}
		if here, absent := t.answers(client, "here"), t.answers(client, "absent"); !slices.Equal(here, absent) {
			t.Errorf("%s: %q tells from %q", name, here, absent)
		}
	}
}

func TestRightsEndWithTheTicketOnAnOpenConnection(test *testing.T) {
	t := newTrain(test)
	sharer, bob := t.host(t.user("ana", time.Hour), holding("here")), t.user("bob", time.Hour)
	client := t.dial(bob, sharer)
	_, err := client.Meet(t.Context(), &pb.Credentials{Ticket: bob.ticket})
	t.check(err)
	_, err = client.Probe(t.Context(), new(pb.ProbeRequest))
	t.check(err)
	sharer.gate.mu.Lock()
	for key, who := range sharer.gate.admitted {
		who.expires = who.expires.Add(-time.Hour)
		sharer.gate.admitted[key] = who
	}
	sharer.gate.mu.Unlock()
	t.answers(client, "here")
}

func TestHashesAreNotSentToAPeerWithoutRights(test *testing.T) {
	t := newTrain(test)
	sharer, reader := t.host(t.user("eve", -time.Second), holding("here")), t.host(t.user("ana", time.Hour), nil)
	if _, err := reader.Add(t.Context(), at(sharer)); err == nil || !strings.Contains(err.Error(), "has no right") {
		t.Errorf("got %v", err)
	}
	if got := t.fetch(reader, "here"); len(got) > 0 || sharer.Report().BytesServed > 0 {
		t.Error("it was asked")
	}
}
