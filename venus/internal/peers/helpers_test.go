package peers

import (
	"context"
	"crypto/ed25519"
	"log/slog"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/net/ticket"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

var theVolume = []byte("the volume")

// A train has hosts of several users, whose server is out of reach.
type train struct {
	*testing.T
	server ed25519.PrivateKey
}

func newTrain(t *testing.T) *train {
	t.Parallel()
	_, server, _ := ed25519.GenerateKey(nil)
	return &train{t, server}
}

func (t *train) check(err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (t *train) eventually(what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(90 * time.Second); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("waited in vain for", what)
		}
	}
}

// A user is a key and its Papers.
type user struct {
	key            *rpc.Key
	volume, ticket []byte
}

func (u user) Volume() []byte          { return u.volume }
func (u user) Ticket() []byte          { return u.ticket }
func (u user) SaveTicket([]byte) error { return nil }

func (t *train) user(name string, life time.Duration) user {
	key, err := rpc.NewKey(name, t.server.Public().(ed25519.PublicKey))
	t.check(err)
	return user{key, theVolume, ticket.Ticket{Holder: key.Public(), Volume: theVolume, User: name, Expires: time.Now().Add(life)}.Sign(t.server)}
}

// blocks is a cache. The text "pending" is pinned.
type blocks map[content.Ref]string

func holding(texts ...string) blocks {
	b := blocks{}
	for _, text := range texts {
		b[content.ChunkRef([]byte(text))] = text
	}
	return b
}

func (b blocks) Has(ref content.Ref) bool       { return b[ref] != "" }
func (b blocks) Pinned(ref content.Ref) bool    { return b[ref] == "pending" }
func (b blocks) Shareable(ref content.Ref) bool { return b.Has(ref) }
func (b blocks) Get(p content.Piece) ([]byte, error) {
	if !b.Has(p.Ref) {
		return nil, content.ErrMismatch
	}
	return []byte(b[p.Ref]), nil
}

func (t *train) host(u user, cache blocks, configure ...func(*Options)) *Group {
	var tasks sync.WaitGroup
	t.Cleanup(tasks.Wait)
	o := Options{
		Key: u.key, Host: u.key.User, Papers: u, Blocks: cache, Link: remote.NewLink(nil), Meter: new(transport.Meter),
		Share: "127.0.0.1:0", Thrifty: true, Logger: slog.New(slog.DiscardHandler),
		Start: func(task func(context.Context)) { tasks.Go(func() { task(t.Context()) }) },
	}
	for _, change := range configure {
		change(&o)
	}
	g, err := New(o)
	t.check(err)
	return g
}

func (t *train) connect(from *Group, addresses ...string) {
	t.Helper()
	for _, address := range addresses {
		_, err := from.Add(t.Context(), address)
		t.check(err)
	}
}

func at(g *Group) string { return g.Report().Sharing }

// fetch returns those of the texts that peers supply.
func (t *train) fetch(g *Group, texts ...string) []string {
	got := make([]string, len(texts))
	b := Batch{Take: func(i int, block []byte) { got[i] += string(block) }}
	for _, text := range texts {
		b.Refs = append(b.Refs, content.ChunkRef([]byte(text)))
	}
	g.Fetch(t.Context(), b)
	return slices.DeleteFunc(got, func(text string) bool { return text == "" })
}

// A rogue has a good ticket, and answers searches as its test likes.
type rogue struct {
	*service
	fetch func(pb.Peer_FetchServer) error
}

func (r rogue) Fetch(_ *pb.Search, stream pb.Peer_FetchServer) error { return r.fetch(stream) }

func (t *train) rogue(cache blocks, fetch func(pb.Peer_FetchServer) error) (address string) {
	g := t.host(t.user("rogue", time.Hour), cache)
	options, err := g.Key.PeerOptions()
	t.check(err)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	t.check(err)
	server := grpc.NewServer(options...)
	pb.RegisterPeerServer(server, rogue{&service{group: g}, fetch})
	go func() { _ = server.Serve(l) }()
	t.Cleanup(server.Stop)
	return l.Addr().String()
}

func otherServer() ed25519.PrivateKey { return ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)) }
