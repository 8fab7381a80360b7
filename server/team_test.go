package server

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"io"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// The volume main has one file, twice under the name "f": the second is in conflict.
const (
	secretText  = "what only readers may know"
	rivalText   = "and what another host wrote"
	secretXattr = "a checksum, perhaps"
)

var secretRef = content.ChunkRef([]byte(secretText))

// A team is a server with the volumes main and other, and its administrator's connection.
type team struct {
	*testing.T
	server   *Server
	dialer   *rpc.Dialer
	admin    *transport.Conn
	accounts pb.AccountsClient
	file     volume.ID
	// first is the position before the files, and state the one after.
	first []byte
	state *pb.State
}

func newTeam(t *testing.T) *team { return newTeamWith(t, Options{}) }

func newTeamWith(t *testing.T, o Options) *team {
	s, err := Open(t.TempDir(), o)
	must(t, err)
	m := &team{T: t, server: s, dialer: listen(t, s)}
	m.admin = connect(t, m.dialer)
	m.accounts = pb.NewAccountsClient(m.admin)
	m.done(m.accounts.CreateVolume(t.Context(), &pb.CreateVolumeRequest{Volume: "other"}))
	client := pb.NewVolumesClient(m.admin)
	hello, err := client.Hello(t.Context(), &pb.HelloRequest{Volume: DefaultVolume})
	must(t, err)
	var ops []*volume.Op
	for _, text := range []string{secretText, rivalText} {
		ref := content.ChunkRef([]byte(text))
		if err := store(t, client, ref, text); !errors.Is(err, io.EOF) {
			t.Fatal(err)
		}
		ops = append(ops, creation("f", ref))
	}
	ops[0].New.Xattrs = []volume.Xattr{{Name: "user.sum", Value: secretXattr}}
	reply, err := client.Commit(t.Context(), &pb.CommitRequest{Volume: DefaultVolume, Ops: volume.EncodeOps(ops...)})
	must(t, err)
	m.file, m.first, m.state = ops[0].Node, hello.Head, &pb.State{Volume: DefaultVolume, Seq: reply.Seq}
	return m
}

func creation(name string, ref content.Ref) *volume.Op {
	id := volume.NewOrigin().Next()
	return &volume.Op{ID: id, Kind: volume.OpCreate, Node: id, To: volume.Link{Dir: volume.Root, Name: name}, New: volume.Values{Kind: volume.File, Content: ref}}
}

func (m *team) done(_ *pb.Done, err error) {
	m.Helper()
	must(m.T, err)
}

func (m *team) newKey() *rpc.Key {
	key, err := rpc.NewKey("", m.dialer.Key.Server)
	must(m.T, err)
	return key
}

func (m *team) newPublic() ed25519.PublicKey { return m.newKey().Public() }

func (m *team) connect(key *rpc.Key) *transport.Conn {
	return connect(m.T, &rpc.Dialer{Address: m.dialer.Address, Key: key})
}

// add makes a user with a right to one volume.
func (m *team) add(name, volume string, right access.Right) *rpc.Key {
	m.Helper()
	key := m.newKey()
	m.done(m.accounts.AddUser(m.Context(), &pb.AddUserRequest{User: name, Key: key.Public()}))
	m.set(name, volume, right)
	return key
}

func (m *team) set(name, volume string, right access.Right) {
	m.Helper()
	m.done(m.accounts.SetRight(m.Context(), &pb.SetRightRequest{Volume: volume, User: name, Right: pb.Right(right)}))
}

func (m *team) wantCode(what string, err error, want codes.Code) {
	m.Helper()
	if status.Code(err) != want {
		m.Errorf("%s: got %v, want %v", what, err, want)
	}
}

// begin makes any call with one request.
func begin(ctx context.Context, conn grpc.ClientConnInterface, method string, request proto.Message) (grpc.ClientStream, error) {
	stream, err := conn.NewStream(ctx, &grpc.StreamDesc{ServerStreams: true, ClientStreams: true}, method)
	if err == nil {
		// If these fail, receiving says why.
		_, _ = stream.SendMsg(request), stream.CloseSend()
	}
	return stream, err
}

// replies returns the bytes of a call's replies, and their number. It reads no more than most.
func replies(ctx context.Context, conn grpc.ClientConnInterface, method string, request proto.Message, most int) (all []byte, n int, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := begin(ctx, conn, method, request)
	for ; err == nil && n < most; n++ {
		var reply emptypb.Empty
		if err = stream.RecvMsg(&reply); err != nil {
			break
		}
		all = append(all, reply.ProtoReflect().GetUnknown()...)
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return all, n, err
}

// end returns the error that ends a stream.
func end(stream grpc.ClientStream) (err error) {
	for err == nil {
		err = stream.RecvMsg(new(emptypb.Empty))
	}
	return err
}

func containsAny(data []byte, parts ...[]byte) bool {
	for _, part := range parts {
		if bytes.Contains(data, part) {
			return true
		}
	}
	return false
}

func (m *team) await(what string, done func() bool) {
	m.Helper()
	for start := time.Now(); !done(); time.Sleep(time.Millisecond) {
		if time.Since(start) > time.Minute {
			m.Fatalf("gave up waiting for %s", what)
		}
	}
}
