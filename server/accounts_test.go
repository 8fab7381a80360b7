package server

import (
	"errors"
	"io"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// openStreams starts the calls about main that last, and has had an answer on each.
func (m *team) openStreams(conn *transport.Conn) map[string]grpc.ClientStream {
	streams := map[string]grpc.ClientStream{}
	for method, s := range m.samples() {
		if rules[method].standing && rules[method].right != access.NoRight && s.needs <= writer {
			stream, err := begin(m.Context(), conn, method, s.request)
			must(m.T, err)
			streams[method] = stream
		}
	}
	upload, err := pb.NewVolumesClient(conn).Store(m.Context())
	must(m.T, err)
	must(m.T, errors.Join(upload.Send(&pb.StoreRequest{Volume: DefaultVolume}), upload.Send(new(pb.StoreRequest))))
	streams[pb.Volumes_Store_FullMethodName] = upload
	for _, stream := range streams {
		must(m.T, stream.RecvMsg(new(emptypb.Empty)))
	}
	return streams
}

func TestLosingAKeyOrARightEndsOpenStreams(t *testing.T) {
	for name, loss := range map[string]struct {
		cause func(*team)
		ends  codes.Code
	}{
		"revoked": {func(m *team) { m.done(m.accounts.RevokeUser(m.Context(), &pb.RevokeUserRequest{User: "ana"})) }, codes.Unauthenticated},
		"rotated": {func(m *team) {
			m.done(m.accounts.RotateKey(m.Context(), &pb.RotateKeyRequest{User: "ana", Key: m.newPublic()}))
		}, codes.Unauthenticated},
		"grace over": {func(m *team) {
			m.done(m.accounts.RotateKey(m.Context(), &pb.RotateKeyRequest{User: "ana", Key: m.newPublic(), GraceSeconds: 1}))
		}, codes.Unauthenticated},
		"no right": {func(m *team) { m.set("ana", DefaultVolume, access.NoRight) }, codes.PermissionDenied},
		"volume deleted": {func(m *team) {
			m.done(m.accounts.DeleteVolume(m.Context(), &pb.DeleteVolumeRequest{Volume: DefaultVolume, WithData: true}))
		}, codes.PermissionDenied},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := newTeam(t)
			streams := m.openStreams(m.connect(m.add("ana", DefaultVolume, access.MayWrite)))
			if loss.cause(m); len(streams) < 4 {
				t.Errorf("only %d streams", len(streams))
			}
			for method, stream := range streams {
				// gRPC has its own answer for a call that was waiting for its client.
				// A follower may hear of a deletion from the volume before it does from the guard.
				if err := end(stream); name == "volume deleted" && status.Code(err) == codes.NotFound {
					continue
				} else if status.Code(err) != codes.Canceled || method != pb.Volumes_Store_FullMethodName {
					m.wantCode(method, err, loss.ends)
				}
			}
		})
	}
}

func TestRevocationEndsAStreamThatHasNamedNoVolume(t *testing.T) {
	m := newTeam(t)
	client := pb.NewVolumesClient(m.connect(m.add("ana", DefaultVolume, access.MayWrite)))
	stream, err := client.Store(t.Context())
	must(t, err)
	m.await("the call to begin", func() bool { return len(m.server.grpc.open()) > 0 })
	m.done(m.accounts.RevokeUser(t.Context(), &pb.RevokeUserRequest{User: "ana"}))
	if err := end(stream); status.Code(err) != codes.Canceled {
		m.wantCode("a silent upload", err, codes.Unauthenticated)
	}
}

func TestReaderWhoMayNowOnlyListGetsNoFurtherHash(t *testing.T) {
	m := newTeam(t)
	follow, err := begin(t.Context(), m.connect(m.add("ana", DefaultVolume, access.MayRead)), pb.Volumes_Follow_FullMethodName, &pb.FollowRequest{Volume: DefaultVolume, After: m.first})
	must(t, err)
	must(t, follow.RecvMsg(new(pb.LogEntry)))
	m.set("ana", DefaultVolume, access.MayList)
	_, err = pb.NewVolumesClient(m.admin).Commit(t.Context(), &pb.CommitRequest{Volume: DefaultVolume, Ops: volume.EncodeOps(creation("later", secretRef))})
	for must(t, err); err == nil; {
		var entry pb.LogEntry
		if err = follow.RecvMsg(&entry); len(entry.Nodes) > 0 {
			t.Fatalf("got %q", entry.Nodes)
		}
	}
	m.wantCode("following", err, codes.Unavailable)
}

func TestNewVolumeOrUserInheritsNothingWithAnOldName(t *testing.T) {
	m := newTeam(t)
	ana, old := m.connect(m.add("ana", DefaultVolume, access.MayWrite)), m.add("bo", "other", access.MayWrite)
	before, err := pb.NewVolumesClient(m.admin).Hello(t.Context(), &pb.HelloRequest{Volume: DefaultVolume})
	must(t, err)
	m.done(m.accounts.DeleteVolume(t.Context(), &pb.DeleteVolumeRequest{Volume: DefaultVolume, WithData: true}))
	m.done(m.accounts.CreateVolume(t.Context(), &pb.CreateVolumeRequest{Volume: DefaultVolume}))
	_, err = pb.NewVolumesClient(m.admin).Commit(transport.ForVolume(t.Context(), before.Identity), &pb.CommitRequest{Volume: DefaultVolume, Ops: volume.EncodeOps(creation("empty", content.Ref{}))})
	m.wantCode("a commit that was meant for the old volume", err, codes.Unavailable)
	_, err = pb.NewVolumesClient(ana).Hello(t.Context(), &pb.HelloRequest{Volume: DefaultVolume})
	m.wantCode("the old volume's right", err, codes.PermissionDenied)
	_, err = pb.NewVolumesClient(m.admin).Commit(t.Context(), &pb.CommitRequest{Volume: DefaultVolume, Ops: volume.EncodeOps(creation("f", secretRef))})
	m.wantCode("the old volume's content", err, codes.FailedPrecondition)

	m.done(m.accounts.RevokeUser(t.Context(), &pb.RevokeUserRequest{User: "bo"}))
	_, err = m.accounts.AddUser(t.Context(), &pb.AddUserRequest{User: "bo", Key: old.Public()})
	m.wantCode("adding the old key", err, codes.AlreadyExists)
	_, err = pb.NewVolumesClient(m.connect(m.add("bo", DefaultVolume, access.MayList))).Hello(t.Context(), &pb.HelloRequest{Volume: "other"})
	m.wantCode("the old user's right", err, codes.PermissionDenied)
	_, err = pb.NewVolumesClient(m.connect(old)).Hello(t.Context(), new(pb.HelloRequest))
	m.wantCode("the old user's key", err, codes.Unauthenticated)
}

func TestUsersReplaceOnlyTheirOwnKeysAndNotWithoutEnd(t *testing.T) {
	m := newTeam(t)
	key := m.add("ana", DefaultVolume, access.MayAdminister)
	rotate := func(with *rpc.Key, user string) (*rpc.Key, error) {
		next := m.newKey()
		_, err := pb.NewAccountsClient(m.connect(with)).RotateKey(t.Context(), &pb.RotateKeyRequest{User: user, Key: next.Public(), GraceSeconds: 3600})
		return next, err
	}
	_, err := rotate(key, firstUser)
	m.wantCode("another user's", err, codes.PermissionDenied)
	for range rotationsADay {
		next, err := rotate(key, "")
		must(t, err)
		_, err = rotate(key, "")
		m.wantCode("with a key in its grace", err, codes.PermissionDenied)
		key = next
	}
	_, err = rotate(key, "")
	m.wantCode("once more", err, codes.PermissionDenied)
	_, err = rotate(m.dialer.Key, "ana")
	must(t, err)
}

func TestServerKeepsAnAdministrator(t *testing.T) {
	m := newTeam(t)
	_, err := m.accounts.RevokeUser(t.Context(), &pb.RevokeUserRequest{User: firstUser})
	m.wantCode("revoking the last", err, codes.FailedPrecondition)
	must(t, m.server.ResetAdmin())
	_, err = pb.NewVolumesClient(m.admin).Hello(t.Context(), new(pb.HelloRequest))
	m.wantCode("the lost key", err, codes.Unauthenticated)
	key, err := rpc.LoadKey(m.server.AdminKeyPath())
	must(t, err)
	m.done(pb.NewAccountsClient(m.connect(key)).CreateVolume(t.Context(), &pb.CreateVolumeRequest{Volume: "new"}))
}

func TestQuotaRefusesContentAndNothingElse(t *testing.T) {
	m := newTeam(t)
	client, text := pb.NewVolumesClient(m.admin), strings.Repeat("more", 1000)
	ref := content.ChunkRef([]byte(text))
	m.done(m.accounts.SetQuota(t.Context(), &pb.SetQuotaRequest{Volume: DefaultVolume, Quota: 1000}))
	m.wantCode("storing", store(t, client, ref, text), codes.ResourceExhausted)
	_, err := client.Commit(t.Context(), &pb.CommitRequest{Volume: DefaultVolume, Ops: volume.EncodeOps(creation("refused", ref))})
	m.wantCode("naming what was refused", err, codes.FailedPrecondition)
	_, err = client.Commit(t.Context(), &pb.CommitRequest{Volume: DefaultVolume, Ops: volume.EncodeOps(creation("copy", secretRef))})
	must(t, err)
	m.done(m.accounts.SetQuota(t.Context(), &pb.SetQuotaRequest{Volume: DefaultVolume}))
	if err := store(t, client, ref, text); !errors.Is(err, io.EOF) {
		t.Errorf("with no quota: %v", err)
	}
}
