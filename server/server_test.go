package server

import (
	"context"
	"crypto/sha1"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/feature/folder/importer"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, dir string) (*Server, *rpc.Dialer) {
	s, err := Open(dir, Options{})
	must(t, err)
	return s, listen(t, s)
}

func listen(t *testing.T, s *Server) *rpc.Dialer {
	t.Cleanup(func() { _ = s.Close() })
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	go func() { _ = s.Serve(l) }()
	key, err := rpc.LoadKey(s.AdminKeyPath())
	must(t, err)
	return &rpc.Dialer{Address: l.Addr().String(), Key: key}
}

func connect(t *testing.T, d *rpc.Dialer) *transport.Conn {
	conn, err := d.Dial(t.Context(), transport.DeadAfter)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func TestKeyPinsItsServer(t *testing.T) {
	_, one := start(t, t.TempDir())
	_, other := start(t, t.TempDir())
	one.Address = other.Address
	if _, err := one.Login(t.Context()); !errors.Is(err, transport.ErrWrongServer) {
		t.Errorf("got %v", err)
	}
}

func TestLostIndexIsRebuiltFromTheLog(t *testing.T) {
	data, source := t.TempDir(), t.TempDir()
	must(t, os.WriteFile(filepath.Join(source, "f"), []byte("text"), 0o644))
	s, _ := start(t, data)
	_, err := importer.Local(t.Context(), s, DefaultVolume, source, importer.Options{})
	must(t, errors.Join(err, s.Close(), os.Remove(filepath.Join(data, "index.db"))))

	_, dialer := start(t, data)
	if n := getAttr(t, pb.NewVolumesClient(connect(t, dialer)).GetAttr, "f"); n.Content != content.ChunkRef([]byte("text")) {
		t.Errorf("got %+v", n)
	}
}

type attrCall func(context.Context, *pb.GetAttrRequest, ...grpc.CallOption) (*pb.Nodes, error)

func getAttr(t *testing.T, call attrCall, name string) *volume.Node {
	reply, err := call(t.Context(), &pb.GetAttrRequest{
		State: &pb.State{Volume: DefaultVolume, Seq: 1}, Id: volume.EncodeIDs([]volume.ID{volume.Root}), Name: []byte(name),
	})
	must(t, err)
	n, err := volume.DecodeNode(reply.Nodes)
	must(t, err)
	return n
}

func store(t *testing.T, client pb.VolumesClient, ref content.Ref, block string) error {
	return storeIn(t, client, DefaultVolume, blockstream.Want{Ref: ref}, blockstream.Parcel{Data: []byte(block)})
}

func storeIn(t *testing.T, client pb.VolumesClient, volume string, want blockstream.Want, p blockstream.Parcel) error {
	stream, err := client.Store(t.Context())
	must(t, err)
	must(t, stream.Send(&pb.StoreRequest{Volume: volume}))
	out := blockstream.NewWriter(blockstream.Sink(func(data []byte) error { return stream.Send(&pb.StoreRequest{Data: data}) }), blockstream.Plain)
	must(t, errors.Join(
		out.Put(blockstream.Parcel{Form: blockstream.Label, Data: blockstream.EncodeWants(want)}),
		out.Put(p), out.Close(), stream.CloseSend()))
	for err == nil {
		_, err = stream.Recv()
	}
	return err
}

func TestContentIsVerifiedAndItsSHA1FilledIn(t *testing.T) {
	_, dialer := start(t, t.TempDir())
	client, ref := pb.NewVolumesClient(connect(t, dialer)), content.ChunkRef([]byte("right"))
	id := volume.NewOrigin().Next()
	commit := &pb.CommitRequest{Volume: DefaultVolume, Ops: volume.EncodeOps(&volume.Op{
		ID: id, Kind: volume.OpCreate, Node: id, To: volume.Link{Dir: volume.Root, Name: "f"}, New: volume.Values{Kind: volume.File, Content: ref},
	})}
	if err := store(t, client, ref, "wrong"); status.Code(err) != codes.InvalidArgument {
		t.Errorf("storing wrong bytes: %v", err)
	}
	if _, err := client.Commit(t.Context(), commit); status.Code(err) != codes.FailedPrecondition {
		t.Errorf("committing without content: %v", err)
	}
	_ = store(t, client, ref, "right")
	_, err := client.Commit(t.Context(), commit)
	must(t, err)
	plain, plus := getAttr(t, client.GetAttr, "f"), getAttr(t, client.GetAttrPlusSHA, "f")
	if plain.SHA1 != (content.SHA1{}) || plus.SHA1 != sha1.Sum([]byte("right")) || plus.Seq != plain.Seq {
		t.Errorf("got %+v and %+v", plain, plus)
	}
}

func TestImportingALargeFolderAgainAppliesOnlyWhatChanged(t *testing.T) {
	const files = 2100
	s, _ := start(t, t.TempDir())
	source := t.TempDir()
	name := func(i int) string { return filepath.Join(source, fmt.Sprintf("f%04d", i)) }
	for i := range files {
		must(t, os.WriteFile(name(i), nil, 0o644))
	}
	_, err := importer.Local(t.Context(), s, DefaultVolume, source, importer.Options{})
	must(t, err)
	// These lie at both ends, and where one page of names meets the next.
	gone := []int{0, 1999, 2000, 2003, files - 1}
	for _, i := range gone {
		must(t, os.Remove(name(i)))
	}
	stats, err := importer.Local(t.Context(), s, DefaultVolume, source, importer.Options{})
	if must(t, err); stats.Changes != int64(len(gone))+1 {
		t.Errorf("%d changes, want %d removals and the folder's time", stats.Changes, len(gone))
	}
}
