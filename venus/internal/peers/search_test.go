package peers

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/lookaside/peer"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/venus/internal/peers/routing"
)

func TestPeerThatMisbehavesIsLeftAndOthersServe(test *testing.T) {
	for name, fetch := range map[string]func(pb.Peer_FetchServer) error{
		"lies": func(stream pb.Peer_FetchServer) error {
			message, _ := encodeFound([]find{{0, []byte("wrong!")}}, blockstream.Plain)
			return stream.Send(message)
		},
		"stalls": func(stream pb.Peer_FetchServer) error {
			<-stream.Context().Done()
			return nil
		},
		"babbles": func(stream pb.Peer_FetchServer) (err error) {
			for err == nil {
				err = stream.Send(new(pb.Found))
			}
			return err
		},
	} {
		test.Run(name, func(test *testing.T) {
			t := newTrain(test)
			var asked atomic.Int64
			ana := t.user("ana", time.Hour)
			reader := t.host(ana, nil)
			t.connect(reader, t.rogue(holding("wanted"), func(stream pb.Peer_FetchServer) error {
				asked.Add(1)
				return fetch(stream)
			}))
			if got, p := t.fetch(reader, "wanted"), reader.Report().Peers[0]; len(got) > 0 || p.State != peer.Avoided || p.Hits > 0 {
				t.Fatalf("got %q from %+v", got, p)
			}
			t.connect(reader, at(t.host(ana, holding("wanted"))))
			if got := t.fetch(reader, "wanted"); len(got) != 1 || asked.Load() != 1 {
				t.Errorf("got %q, and the rogue was asked %d times", got, asked.Load())
			}
		})
	}
}

func TestPeerThatLostItsConnectionIsMetAgain(test *testing.T) {
	t := newTrain(test)
	var asked atomic.Int64
	reader := t.host(t.user("ana", time.Hour), nil)
	t.connect(reader, t.rogue(nil, func(stream pb.Peer_FetchServer) error {
		if asked.Add(1) == 1 {
			return status.Error(codes.Unavailable, "gone")
		}
		message, _ := encodeFound([]find{{0, []byte("wanted")}}, blockstream.Fastest)
		return stream.Send(message)
	}))
	t.eventually("the block", func() bool { return len(t.fetch(reader, "wanted")) == 1 })
}

// Each host knows only a few others, so blocks come through relays and both kinds of forwarding.
func TestEachBlockWithinTwoHopsArrivesOnce(test *testing.T) {
	t := newTrain(test)
	random := rand.New(rand.NewPCG(1, 2))
	var texts []string
	for i := range 40 {
		texts = append(texts, strings.Repeat(fmt.Sprint(i, " "), 1+random.IntN(8000)))
	}
	hosts, held := make([]*Group, 6), map[string]bool{}
	for i := range hosts {
		var own []string
		for _, text := range texts {
			if random.IntN(4) == 0 {
				own, held[text] = append(own, text), true
			}
		}
		hosts[i] = t.host(t.user(fmt.Sprint("user", i), time.Hour), holding(own...))
	}
	reader := t.host(t.user("reader", time.Hour), nil)
	t.connect(hosts[0], at(hosts[2]), at(hosts[3]), at(hosts[1]))
	t.connect(hosts[1], at(hosts[3]), at(hosts[4]), at(hosts[5]), at(reader))
	t.connect(reader, at(hosts[0]), at(hosts[1]))
	t.eventually("a route to every host", func() bool {
		return !slices.ContainsFunc(hosts, func(h *Group) bool { return reader.route(1, 1).PathTo(h.id) == nil })
	})
	for _, size := range []int{1, 1, 1, 2, 5, 20, 40} {
		random.Shuffle(len(texts), func(i, j int) { texts[i], texts[j] = texts[j], texts[i] })
		want := slices.DeleteFunc(slices.Clone(texts[:size]), func(text string) bool { return !held[text] })
		if got := t.fetch(reader, texts[:size]...); !slices.Equal(got, want) {
			t.Errorf("of %d blocks %d came, not %d: %+v", size, len(got), len(want), reader.Report())
		}
	}
}

func FuzzSearch(f *testing.F) {
	seed, _ := proto.Marshal(&pb.Search{
		Wants: blockstream.EncodeWants(blockstream.Want{Ref: content.ChunkRef([]byte("a"))}),
		Route: []*pb.Hop{{Node: 5, Next: []*pb.Hop{{Node: 6}, {Node: 0}}}},
	})
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		const self = 7
		var request pb.Search
		if proto.Unmarshal(data, &request) != nil {
			return
		}
		if refs, _ := decodeRefs(request.Wants); sizeOf(refs) > mostBytes {
			t.Error("too much is wanted")
		}
		route, _ := decodeRoute(request.Route, self)
		if worst, _ := (routing.Hop{Link: routing.Here, Next: route}).Worst(); route.PathTo(self) != nil || worst.Time(mostBytes) < 0 {
			t.Errorf("got %+v", route)
		}
	})
}

func FuzzFound(f *testing.F) {
	for _, effort := range []blockstream.Effort{blockstream.Plain, blockstream.Fastest} {
		message, _ := encodeFound([]find{{0, []byte("wanted")}}, effort)
		seed, _ := proto.Marshal(message)
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var message pb.Found
		if proto.Unmarshal(data, &message) == nil {
			_ = decodeFound(&message, []content.Ref{content.ChunkRef([]byte("wanted"))}, func(i int, block []byte) {
				if i != 0 || string(block) != "wanted" {
					t.Errorf("took %q as block %d", block, i)
				}
			})
		}
	})
}

func TestALinkIsMeasuredAgainSoonAndThenSeldom(t *testing.T) {
	var (
		s      schedule
		probes []time.Duration
	)
	start := time.Now()
	for at := time.Duration(0); at < 15*time.Minute; at += time.Second {
		// A probe gives way to traffic, but not for ever.
		if busy := at > 5*time.Second && at < 2*time.Minute; s.due(start.Add(at), busy) {
			s.measured(start.Add(at))
			probes = append(probes, at)
		}
	}
	if got, want := fmt.Sprint(probes), "[0s 1m11s 2m0s 4m41s 14m42s]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
