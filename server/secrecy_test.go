package server

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/delta"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// Whatever is asked about content that another volume has, the answer is that for content that none has.
func TestAnotherVolumesContentIsLikeContentThatNoneHas(t *testing.T) {
	const other, own = "other", "what this volume has itself"
	m := newTeam(t)
	conn := m.connect(m.add("neighbour", other, access.MayAdminister))
	client, ownRef := pb.NewVolumesClient(conn), content.ChunkRef([]byte(own))
	_ = storeIn(t, client, other, blockstream.Want{Ref: ownRef}, blockstream.Parcel{Data: []byte(own)})
	keeper := &pb.Keeper{Id: 7}
	questions := func(text string) map[string][]proto.Message {
		ref := content.ChunkRef([]byte(text))
		// A delta that copies the whole base would put the content into this volume.
		err := storeIn(t, client, other, blockstream.Want{Ref: ref, Bases: []content.Ref{ref}}, blockstream.Parcel{Form: blockstream.Delta, Data: delta.Encode([]byte(text), []byte(text))})
		if !errors.Is(err, io.EOF) {
			t.Errorf("storing a delta: %v", err)
		}
		refs, ops := blockstream.EncodeRefs([]content.Ref{ref}), volume.EncodeOps(creation("taken", ref))
		return map[string][]proto.Message{
			pb.Volumes_Missing_FullMethodName: {&pb.MissingRequest{Volume: other, Blocks: refs}},
			pb.Volumes_Fetch_FullMethodName: {
				&pb.FetchRequest{Volume: other, Wants: refs},
				&pb.FetchRequest{Volume: other, Wants: blockstream.EncodeWants(blockstream.Want{Ref: ownRef, Bases: []content.Ref{ref}})},
				&pb.FetchRequest{Volume: other, Wants: blockstream.EncodeWants(blockstream.Want{Ref: ref, Signature: delta.Sign(nil)})},
			},
			pb.Volumes_Commit_FullMethodName:     {&pb.CommitRequest{Volume: other, Ops: ops}},
			pb.Keepers_CommitKept_FullMethodName: {&pb.CommitKeptRequest{Volume: other, Ops: ops, Keeper: keeper}},
			pb.Keepers_Locate_FullMethodName:     {&pb.LocateRequest{Volume: other, Files: refs}},
			pb.Keepers_Release_FullMethodName:    {&pb.DutyRequest{Volume: other, Keeper: keeper, Files: refs}},
		}
	}
	absent := questions(strings.ToUpper(secretText))
	for method, requests := range questions(secretText) {
		for i, request := range requests {
			got, _, err := replies(t.Context(), conn, method, request, 9)
			want, _, wantErr := replies(t.Context(), conn, method, absent[method][i], 9)
			if code := status.Code(err); !bytes.Equal(got, want) || !proto.Equal(status.Convert(err).Proto(), status.Convert(wantErr).Proto()) || code != codes.OK && code != codes.FailedPrecondition {
				t.Errorf("%s: got %q and %v, and for absent content %q and %v", method, got, err, want, wantErr)
			}
		}
	}

	// A promise to keep content lets a name have any hash. That yields neither the bytes nor their SHA-1.
	getAttr(t, pb.NewVolumesClient(m.admin).GetAttrPlusSHA, "f")
	keepers := pb.NewKeepersClient(conn)
	_, err := keepers.SetPolicy(t.Context(), &pb.SetPolicyRequest{Volume: other, Policy: pb.Policy_STATIONARY})
	must(t, err)
	kept, err := keepers.CommitKept(t.Context(), &pb.CommitKeptRequest{Volume: other, Ops: volume.EncodeOps(creation("f", secretRef)), Keeper: keeper, Kept: []uint32{0}})
	must(t, err)
	absentRef := content.ChunkRef([]byte(strings.ToUpper(secretText)))
	_, err = keepers.CommitKept(t.Context(), &pb.CommitKeptRequest{
		Volume: other, Ops: volume.EncodeOps(creation("g", absentRef)), Keeper: keeper, Kept: []uint32{0},
	})
	must(t, err)
	both := blockstream.EncodeRefs([]content.Ref{secretRef, absentRef})
	freed, err := keepers.Release(t.Context(), &pb.DutyRequest{Volume: other, Keeper: keeper, Files: both, Superseded: true})
	if err != nil || freed.Free[0] || freed.Free[1] {
		t.Errorf("the promises are freed as in %v, %v", freed, err)
	}
	reply, err := client.GetAttrPlusSHA(t.Context(), &pb.GetAttrRequest{State: &pb.State{Volume: other, Seq: kept.Seq}, Id: volume.EncodeIDs([]volume.ID{volume.Root}), Name: []byte("f")})
	must(t, err)
	if n, err := volume.DecodeNode(reply.Nodes); err != nil || n.SHA1 != (content.SHA1{}) {
		t.Errorf("got %+v, %v", n, err)
	}
	if data, _, err := replies(t.Context(), conn, pb.Volumes_Fetch_FullMethodName, &pb.FetchRequest{Volume: other, Wants: blockstream.EncodeRefs([]content.Ref{secretRef})}, 9); err != nil || containsAny(data, []byte(secretText)) {
		t.Errorf("got %q, %v", data, err)
	}
}

func TestVolumeWithoutARightLooksLikeNone(t *testing.T) {
	m := newTeam(t)
	conn := m.connect(m.add("neighbour", "other", access.MayList))
	var answers []string
	for _, name := range []string{DefaultVolume, "absent"} {
		_, err := pb.NewVolumesClient(conn).Hello(t.Context(), &pb.HelloRequest{Volume: name})
		m.wantCode(name, err, codes.PermissionDenied)
		answers = append(answers, strings.ReplaceAll(status.Convert(err).Message(), name, ""))
	}
	listed, count, err := replies(t.Context(), conn, pb.Accounts_ListVolumes_FullMethodName, new(pb.ListVolumesRequest), 9)
	if must(t, err); answers[0] != answers[1] || count != 1 || containsAny(listed, []byte(DefaultVolume)) {
		t.Errorf("got %q, and the list %q", answers, listed)
	}
}

func TestStreamCannotTurnToAnotherVolume(t *testing.T) {
	m := newTeam(t)
	stream, err := pb.NewVolumesClient(m.connect(m.add("neighbour", "other", access.MayWrite))).Store(t.Context())
	must(t, err)
	must(t, errors.Join(stream.Send(&pb.StoreRequest{Volume: "other"}), stream.Send(&pb.StoreRequest{Volume: DefaultVolume})))
	m.wantCode("naming a second volume", end(stream), codes.InvalidArgument)
}

func TestListerGetsNoHashFromThePast(t *testing.T) {
	m := newTeam(t)
	past := volume.Numbered(m.state.Seq)
	request := &pb.ListRequest{State: m.state, Folders: volume.EncodeIDs([]volume.ID{past.Of(volume.Root)}), WithSha1: true}
	for right, sees := range map[access.Right]bool{access.MayRead: true, access.MayList: false} {
		data, _, err := replies(t.Context(), m.connect(m.add(right.String(), DefaultVolume, right)), pb.Volumes_List_FullMethodName, request, 9)
		if must(t, err); containsAny(data, secretRef.Digest[:4]) != sees {
			t.Errorf("with the right %v: got %q", right, data)
		}
	}
}
