package server

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// verbatim is a message of any bytes.
func verbatim(data []byte) proto.Message {
	message := new(emptypb.Empty)
	message.ProtoReflect().SetUnknown(data)
	return message
}

func TestOversizedAndMalformedRequestsAreRefused(t *testing.T) {
	m := newTeam(t)
	client, huge := pb.NewVolumesClient(m.admin), &pb.CommitRequest{Volume: DefaultVolume, Ops: make([]byte, 2*transport.MaxMessage)}
	_, err := client.Commit(t.Context(), huge)
	m.wantCode("a large message", err, codes.ResourceExhausted)
	_, err = client.Commit(t.Context(), huge, grpc.UseCompressor(string(transport.Zstd)))
	m.wantCode("one that unpacks to that", err, codes.ResourceExhausted)
	_, err = client.GetAttr(t.Context(), &pb.GetAttrRequest{State: m.state, Name: make([]byte, 100<<10)})
	m.wantCode("one too large for its call", err, codes.ResourceExhausted)
	_, err = client.Commit(t.Context(), &pb.CommitRequest{Volume: DefaultVolume, Ops: binary.AppendUvarint(nil, 1<<60)})
	m.wantCode("a count with nothing behind it", err, codes.InvalidArgument)
	for _, method := range m.methods() {
		_, _, err := replies(t.Context(), m.admin, method, verbatim([]byte{0xff}), 1)
		m.wantCode(method+" with no message", err, codes.InvalidArgument)
	}
}

func TestUploadThatNeverEndsIsRefused(t *testing.T) {
	m := newTeam(t)
	same := bytes.Repeat([]byte("again"), 100)
	for name, block := range map[string]func(uint64) []byte{
		"one block":  func(uint64) []byte { return same },
		"new blocks": func(i uint64) []byte { return binary.AppendUvarint([]byte("block"), i) },
	} {
		stream, err := pb.NewVolumesClient(m.admin).Store(t.Context())
		must(t, err)
		go func() {
			err := stream.Send(&pb.StoreRequest{Volume: DefaultVolume, Compressed: true})
			out := blockstream.NewWriter(blockstream.Sink(func(data []byte) error { return stream.Send(&pb.StoreRequest{Data: data}) }), blockstream.Fastest)
			for i := uint64(0); err == nil; i++ {
				label := blockstream.EncodeWants(blockstream.Want{Ref: content.ChunkRef(block(i))})
				err = cmp.Or(out.Put(blockstream.Parcel{Form: blockstream.Label, Data: label}), out.Put(blockstream.Parcel{Data: block(i)}))
			}
		}()
		m.wantCode(name, end(stream), codes.ResourceExhausted)
	}
}

func TestUserWhoTakesAllTheyCanLeavesOthersTheirShare(t *testing.T) {
	m := newTeam(t)
	greedy := m.add("greedy", DefaultVolume, access.MayWrite)
	ctx, relent := context.WithCancel(t.Context())
	defer relent()
	// Uploads that never send anything hold their turns.
	const onConnection, connections = 60, 4
	ended := make(chan error, onConnection*connections)
	for range connections {
		client := pb.NewVolumesClient(m.connect(greedy))
		for range onConnection {
			stream, err := client.Store(ctx)
			must(t, err)
			go func() { ended <- end(stream) }()
		}
	}
	for range cap(ended) - limits.Working - limits.Waiting {
		m.wantCode("a call past the limit", <-ended, codes.Unavailable)
	}
	if load := m.server.grpc.gate.Load(); load.Working > limits.Working || load.Waiting > limits.Waiting {
		t.Errorf("got %+v", load)
	}
	getAttr(t, pb.NewVolumesClient(m.connect(m.add("modest", DefaultVolume, access.MayRead))).GetAttr, "f")
	relent()
	m.await("the calls to end", func() bool { return m.server.grpc.gate.Load().Open == 0 })
	getAttr(t, pb.NewVolumesClient(m.connect(greedy)).GetAttr, "f")
}

func TestStandingCallsHoldNoTurn(t *testing.T) {
	m := newTeam(t)
	for method, s := range m.samples() {
		if rules[method].standing && s.ends == codes.OK {
			stream, err := begin(t.Context(), m.admin, method, s.request)
			must(t, err)
			must(t, stream.RecvMsg(new(emptypb.Empty)))
			m.await(method+" to rest", func() bool { return m.server.grpc.gate.Load().Working == 0 })
		}
	}
}

func TestSmallestSumGoesFirstAndAVastOneNever(t *testing.T) {
	m := newTeam(t)
	v, err := m.server.registry.volume(DefaultVolume)
	must(t, err)
	sums := newSummer(m.server.logger)
	// The first of the two small files leaves too little of the allowance for the second.
	const small = 1 << 20
	allowance := int64(2 * small)
	for _, size := range []int64{content.MaxSize, 3 * quickSum, small, small + 1, 2 * quickSum, 3 * quickSum} {
		n := &volume.Node{Kind: volume.File, Version: volume.Version{Content: content.Ref{Size: size}}}
		must(t, sums.fill(v, n, &allowance, t.Context().Err))
	}
	want := []sumJob{{v, content.Ref{Size: small + 1}}, {v, content.Ref{Size: 2 * quickSum}}, {v, content.Ref{Size: 3 * quickSum}}}
	if !slices.Equal(sums.later, want) {
		t.Errorf("got %v", sums.later)
	}
}

// tamper makes every call of a volume's administrator, each with a few bytes of its request changed.
func tamper(m *team, seed uint64, rounds int) {
	conn, random := m.connect(m.add("owner", DefaultVolume, access.MayAdminister)), rand.New(rand.NewPCG(seed, 0))
	for range rounds {
		samples := m.samples()
		commit := samples[pb.Volumes_Commit_FullMethodName].request.(*pb.CommitRequest)
		commit.Ops = volume.EncodeOps(creation("f", secretRef), &volume.Op{ID: volume.NewOrigin().Next(), Kind: volume.OpRename, Node: m.file,
			From: volume.Link{Dir: volume.Root, Name: "f"}, To: volume.Link{Dir: volume.Root, Name: "g"}})
		delete(samples, pb.Accounts_RotateKey_FullMethodName)
		for _, method := range slices.Sorted(maps.Keys(samples)) {
			data, err := proto.Marshal(samples[method].request)
			must(m.T, err)
			for i := random.IntN(3); i >= 0 && len(data) > 0; i-- {
				data[random.IntN(len(data))] ^= 1 << random.IntN(8)
			}
			if _, _, err := replies(m.Context(), conn, method, verbatim(data), 1); status.Code(err) == codes.Internal || status.Code(err) == codes.DataLoss {
				m.Errorf("%s with %q: %v", method, data, err)
			}
		}
	}
}

func FuzzTamperedRequestIsNeverTheServersFault(f *testing.F) {
	f.Add(uint64(1))
	f.Fuzz(func(t *testing.T, seed uint64) { tamper(newTeam(t), seed, 30) })
}

func TestMemoReadsOnceAndStaysSmall(t *testing.T) {
	var (
		m     memo[int, int]
		reads int
	)
	for key := range 100 {
		for range 2 {
			got, err := m.get(key, func() (int, int, error) {
				reads++
				return key, memoWeight / 10, io.EOF
			})
			if got != key || err == nil || len(m.known) > 11 {
				t.Fatalf("got %d and %v, with %d known", got, err, len(m.known))
			}
		}
	}
	if reads > 110 {
		t.Errorf("%d reads", reads)
	}
}
