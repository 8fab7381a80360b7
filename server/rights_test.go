package server

import (
	"crypto/rand"
	"crypto/sha1"
	"crypto/tls"
	"fmt"
	"maps"
	"math"
	"slices"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	health "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/store/notes"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// A standing is who calls, from the least trusted up.
type standing int

const (
	anyUser standing = iota
	lister
	reader
	writer
	volumeAdmin
	serverAdmin
)

// A sample states the least standing that a call needs, apart from the rules that it tests.
type sample struct {
	needs   standing
	request proto.Message
	// ends is how the call ends for those who may make it.
	ends codes.Code
	// replies, unless zero, is how many to read of a stream that goes on.
	replies int
}

// samples has a request for every call, about the volume main. They are made anew for each caller.
func (m *team) samples() map[string]sample {
	const main = DefaultVolume
	var (
		root   = volume.EncodeIDs([]volume.ID{volume.Root})
		file   = volume.EncodeIDs([]volume.ID{m.file})
		wants  = blockstream.EncodeWants(blockstream.Want{Ref: secretRef})
		keeper = &pb.Keeper{Id: volume.NewOrigin().Next().Origin}

		listPromises = &pb.ListPromisesRequest{Volume: main, Keeper: keeper}

		source     = notes.Source{ID: notes.NewSourceID()}
		readNotes  = &pb.ReadNotesRequest{Volume: main, SourceId: source.ID[:], Folder: root}
		writeNotes = &pb.WriteNotesRequest{Volume: main, Source: source.Encode()}
		dropSource = &pb.DropSourceRequest{Volume: main, SourceId: source.ID[:]}
	)
	return map[string]sample{
		pb.Volumes_Hello_FullMethodName:                {needs: lister, request: &pb.HelloRequest{Volume: main}},
		pb.Volumes_GetAttr_FullMethodName:              {needs: lister, request: &pb.GetAttrRequest{State: m.state, Id: file}},
		pb.Volumes_GetAttrPlusSHA_FullMethodName:       {needs: lister, request: &pb.GetAttrRequest{State: m.state, Id: root, Name: []byte("f")}},
		pb.Volumes_ValidateAttrs_FullMethodName:        {needs: lister, request: &pb.ValidateRequest{State: m.state, Ids: file}},
		pb.Volumes_ValidateAttrsPlusSHA_FullMethodName: {needs: lister, request: &pb.ValidateRequest{State: m.state, Ids: file}},
		pb.Volumes_List_FullMethodName:                 {needs: lister, request: &pb.ListRequest{State: m.state, Folders: root, WithSha1: true, AbbreviateFrom: 1}},
		pb.Volumes_Conflicts_FullMethodName:            {needs: lister, request: &pb.ConflictsRequest{State: m.state}},
		pb.Volumes_Ordered_FullMethodName:              {needs: lister, request: &pb.OrderedRequest{State: m.state}},
		pb.Volumes_Follow_FullMethodName:               {needs: lister, request: &pb.FollowRequest{Volume: main, After: m.first}, replies: 2},
		pb.Volumes_History_FullMethodName:              {needs: reader, request: &pb.HistoryRequest{State: m.state, Path: []byte("f"), Most: 9}},
		pb.Volumes_Fetch_FullMethodName:                {needs: reader, request: &pb.FetchRequest{Volume: main, Wants: wants}},
		pb.Volumes_Missing_FullMethodName:              {needs: reader, request: &pb.MissingRequest{Volume: main, Blocks: wants}},
		pb.Volumes_Store_FullMethodName:                {needs: writer, request: &pb.StoreRequest{Volume: main}},
		pb.Volumes_Commit_FullMethodName:               {needs: writer, request: &pb.CommitRequest{Volume: main, Ops: volume.EncodeOps()}},
		pb.Volumes_Restore_FullMethodName:              {needs: writer, request: &pb.RestoreRequest{State: m.state, To: m.state.Seq, Origin: 7}},

		pb.Introductions_Join_FullMethodName:  {needs: reader, request: &pb.JoinRequest{Volume: main}, replies: 1},
		pb.Introductions_Probe_FullMethodName: {needs: anyUser, request: &pb.ProbeRequest{Size: 1}},

		pb.Keepers_Watch_FullMethodName:       {needs: reader, request: &pb.WatchRequest{Volume: main}, replies: 1},
		pb.Keepers_ListKeepers_FullMethodName: {needs: reader, request: &pb.ListKeepersRequest{Volume: main}},
		pb.Keepers_Locate_FullMethodName:      {needs: reader, request: &pb.LocateRequest{Volume: main, Files: wants}},
		pb.Keepers_ListContent_FullMethodName: {needs: reader, request: &pb.ListContentRequest{Volume: main}},
		pb.Keepers_CommitKept_FullMethodName:  {needs: writer, request: &pb.CommitKeptRequest{Volume: main, Ops: volume.EncodeOps(), Keeper: keeper}},
		pb.Keepers_Keep_FullMethodName:        {needs: writer, request: &pb.DutyRequest{Volume: main, Keeper: keeper}},
		pb.Keepers_Release_FullMethodName:     {needs: writer, request: &pb.DutyRequest{Volume: main, Keeper: keeper}},
		pb.Keepers_Recall_FullMethodName:      {needs: writer, request: &pb.GiveUpRequest{Volume: main, Host: 1}, ends: codes.InvalidArgument},
		pb.Keepers_Supplying_FullMethodName:   {needs: writer, request: &pb.SupplyingRequest{Volume: main}},
		pb.Keepers_GiveUp_FullMethodName:      {needs: writer, request: &pb.GiveUpRequest{Volume: main, Host: 1}, ends: codes.InvalidArgument},
		pb.Keepers_SetPolicy_FullMethodName:   {needs: volumeAdmin, request: &pb.SetPolicyRequest{Volume: main}},

		pb.Keepers_ListPromises_FullMethodName: {needs: reader, request: listPromises},
		pb.Keepers_ListUses_FullMethodName:     {needs: reader, request: &pb.ListUsesRequest{Volume: main}},
		pb.Keepers_Inquire_FullMethodName:      {needs: writer, request: &pb.DutyRequest{Volume: main, Keeper: keeper}},

		pb.Accounts_ListVolumes_FullMethodName:  {needs: anyUser, request: new(pb.ListVolumesRequest)},
		pb.Accounts_RotateKey_FullMethodName:    {needs: anyUser, request: &pb.RotateKeyRequest{Key: m.newPublic(), GraceSeconds: math.MaxUint32}},
		pb.Accounts_SetRight_FullMethodName:     {needs: volumeAdmin, request: &pb.SetRightRequest{Volume: main, User: "bystander", Right: pb.Right_RIGHT_READ}},
		pb.Accounts_ListRights_FullMethodName:   {needs: volumeAdmin, request: &pb.ListRightsRequest{Volume: main}},
		pb.Accounts_AddUser_FullMethodName:      {needs: serverAdmin, request: &pb.AddUserRequest{User: rand.Text(), Key: m.newPublic()}},
		pb.Accounts_ListUsers_FullMethodName:    {needs: serverAdmin, request: new(pb.ListUsersRequest)},
		pb.Accounts_RevokeUser_FullMethodName:   {needs: serverAdmin, request: &pb.RevokeUserRequest{User: "revoked"}},
		pb.Accounts_ResumeUsers_FullMethodName:  {needs: serverAdmin, request: new(pb.ResumeUsersRequest)},
		pb.Accounts_CreateVolume_FullMethodName: {needs: serverAdmin, request: &pb.CreateVolumeRequest{Volume: rand.Text()}},
		pb.Accounts_SetQuota_FullMethodName:     {needs: serverAdmin, request: &pb.SetQuotaRequest{Volume: main}},
		pb.Accounts_DeleteVolume_FullMethodName: {needs: serverAdmin, request: &pb.DeleteVolumeRequest{Volume: main}, ends: codes.FailedPrecondition},

		pb.Upkeep_Schedules_FullMethodName: {needs: lister, request: &pb.SchedulesRequest{Volume: main}},
		pb.Upkeep_Schedule_FullMethodName:  {needs: volumeAdmin, request: &pb.ScheduleRequest{Volume: main}, ends: codes.InvalidArgument},
		pb.Upkeep_Check_FullMethodName:     {needs: serverAdmin, request: new(pb.CheckRequest)},
		pb.Upkeep_Backup_FullMethodName:    {needs: serverAdmin, request: new(pb.BackupRequest)},

		pb.Retention_Pin_FullMethodName:         {needs: reader, request: &pb.PinRequest{Volume: main, Cache: 1}},
		pb.Retention_ListPins_FullMethodName:    {needs: volumeAdmin, request: &pb.ListPinsRequest{Volume: main}},
		pb.Retention_ReleasePins_FullMethodName: {needs: volumeAdmin, request: &pb.ReleasePinsRequest{Volume: main}},
		pb.Retention_Collect_FullMethodName:     {needs: serverAdmin, request: new(pb.CollectRequest)},

		pb.Imports_ListSources_FullMethodName: {needs: writer, request: &pb.ListSourcesRequest{Volume: main}},
		pb.Imports_ReadNotes_FullMethodName:   {needs: writer, request: readNotes},
		pb.Imports_WriteNotes_FullMethodName:  {needs: writer, request: writeNotes},
		pb.Imports_DropSource_FullMethodName:  {needs: writer, request: dropSource},

		pb.Geoplex_GeoplexStatus_FullMethodName: {needs: serverAdmin, request: new(pb.GeoplexStatusRequest), ends: codes.FailedPrecondition},
		pb.Geoplex_Scrub_FullMethodName:         {needs: serverAdmin, request: new(pb.ScrubRequest), ends: codes.FailedPrecondition},

		health.Health_Check_FullMethodName: {needs: anyUser, request: new(health.HealthCheckRequest)},
		health.Health_List_FullMethodName:  {needs: anyUser, request: new(health.HealthListRequest)},
		health.Health_Watch_FullMethodName: {needs: anyUser, request: new(health.HealthCheckRequest), replies: 1},
	}
}

func (s sample) call(m *team, conn grpc.ClientConnInterface, method string) ([]byte, int, error) {
	if s.replies == 0 {
		s.replies = math.MaxInt
	}
	return replies(m.Context(), conn, method, s.request, s.replies)
}

// servedElsewhere names the services of the protocol that are not a server's to its users.
var servedElsewhere = []string{pb.Peer_ServiceDesc.ServiceName}

// methods returns all that the server serves or has a rule for, and all that the
// protocol has, so that a service which needs some option is not overlooked.
func (m *team) methods() []string {
	methods := slices.Collect(maps.Keys(rules))
	for service, info := range m.server.grpc.GetServiceInfo() {
		for _, method := range info.Methods {
			methods = append(methods, "/"+service+"/"+method.Name)
		}
	}
	protoregistry.GlobalFiles.RangeFilesByPackage(pb.File_volumes_proto.Package(), func(file protoreflect.FileDescriptor) bool {
		for i := range file.Services().Len() {
			service := file.Services().Get(i)
			for j := 0; j < service.Methods().Len() && !slices.Contains(servedElsewhere, string(service.FullName())); j++ {
				methods = append(methods, fmt.Sprintf("/%s/%s", service.FullName(), service.Methods().Get(j).Name()))
			}
		}
		return true
	})
	slices.Sort(methods)
	return slices.Compact(methods)
}

func (m *team) connectWithoutKey() *grpc.ClientConn {
	conn, err := grpc.NewClient("passthrough:///"+m.dialer.Address, grpc.WithNoProxy(), grpc.WithTransportCredentials(credentials.NewTLS(&tls.Config{InsecureSkipVerify: true})))
	must(m.T, err)
	m.Cleanup(func() { _ = conn.Close() })
	return conn
}

func TestEveryCallChecksKeyAndRight(t *testing.T) {
	m := newTeam(t)
	m.add("bystander", DefaultVolume, access.NoRight)
	revoked, replaced := m.add("revoked", DefaultVolume, access.MayAdminister), m.add("replaced", DefaultVolume, access.MayAdminister)
	m.done(m.accounts.RevokeUser(t.Context(), &pb.RevokeUserRequest{User: "revoked"}))
	m.done(m.accounts.RotateKey(t.Context(), &pb.RotateKeyRequest{User: "replaced", Key: m.newPublic()}))
	const stranger = anyUser - 1
	for _, caller := range []struct {
		name     string
		conn     grpc.ClientConnInterface
		standing standing
		refusal  codes.Code
	}{
		// TLS itself turns this one away.
		{"no key", m.connectWithoutKey(), stranger, codes.Unavailable},
		{"an unknown key", m.connect(m.newKey()), stranger, codes.Unauthenticated},
		{"a revoked key", m.connect(revoked), stranger, codes.Unauthenticated},
		{"a replaced key", m.connect(replaced), stranger, codes.Unauthenticated},
		{"no right", m.connect(m.add("none", DefaultVolume, access.NoRight)), anyUser, codes.PermissionDenied},
		{"admin of another volume", m.connect(m.add("elsewhere", "other", access.MayAdminister)), anyUser, codes.PermissionDenied},
		{"list", m.connect(m.add("lister", DefaultVolume, access.MayList)), lister, codes.PermissionDenied},
		{"read", m.connect(m.add("reader", DefaultVolume, access.MayRead)), reader, codes.PermissionDenied},
		{"write", m.connect(m.add("writer", DefaultVolume, access.MayWrite)), writer, codes.PermissionDenied},
		{"admin", m.connect(m.add("owner", DefaultVolume, access.MayAdminister)), volumeAdmin, codes.PermissionDenied},
		{"admin of the server", m.admin, serverAdmin, codes.OK},
	} {
		samples := m.samples()
		for _, method := range m.methods() {
			s, listed := samples[method]
			if !listed {
				t.Fatalf("%s is missing from this test's samples", method)
			}
			_, n, err := s.call(m, caller.conn, method)
			if caller.standing >= s.needs && status.Code(err) != s.ends {
				t.Errorf("%s with %s: got %v, want %v", method, caller.name, err, s.ends)
			} else if caller.standing < s.needs && (n > 0 || status.Code(err) != caller.refusal) {
				t.Errorf("%s with %s: got %d replies and %v, want none and %v", method, caller.name, n, err, caller.refusal)
			}
		}
	}
}

func TestCallWithoutARuleIsDenied(t *testing.T) {
	s, err := Open(t.TempDir(), Options{})
	must(t, err)
	// The service of peers is none that a server has rules for.
	pb.RegisterPeerServer(s.grpc, pb.UnimplementedPeerServer{})
	_, err = pb.NewPeerClient(connect(t, listen(t, s))).Meet(t.Context(), new(pb.Credentials))
	if status.Code(err) != codes.PermissionDenied {
		t.Errorf("got %v", err)
	}
}

func TestListerGetsNoHashFromAnyCall(t *testing.T) {
	m := newTeam(t)
	secrets := [][]byte{[]byte(secretXattr)}
	for _, text := range []string{secretText, rivalText} {
		digest, sum := content.ChunkRef([]byte(text)).Digest, sha1.Sum([]byte(text))
		// A digest may come abbreviated.
		secrets = append(secrets, []byte(text), digest[:4], sum[:])
	}
	lists, reads := m.connect(m.add("lister", DefaultVolume, access.MayList)), m.connect(m.add("reader", DefaultVolume, access.MayRead))
	var revealing []string
	for method, s := range m.samples() {
		// The reader goes first, so that the server has worked out the SHA-1s.
		if data, _, _ := s.call(m, reads, method); s.needs == lister && containsAny(data, secrets...) {
			revealing = append(revealing, method)
		}
		if data, _, _ := s.call(m, lists, method); containsAny(data, secrets...) {
			t.Errorf("%s gives a hash away", method)
		}
	}
	if len(revealing) < 7 {
		t.Errorf("this test would notice a hash only in %q", revealing)
	}
}

func TestListerCannotTestAGuessByItsFingerprint(t *testing.T) {
	m := newTeam(t)
	truth := getAttr(t, pb.NewVolumesClient(m.admin).GetAttr, "f")
	lists := m.connect(m.add("lister", DefaultVolume, access.MayList))
	seen := getAttr(t, pb.NewVolumesClient(lists).GetAttr, "f")
	if !volume.Withheld(seen.Content) || seen.Content.Size != truth.Content.Size {
		t.Errorf("got %v", seen.Content)
	}
	for n, matches := range map[*volume.Node]bool{truth: false, seen: true} {
		request := &pb.ValidateRequest{State: m.state, Ids: volume.EncodeIDs([]volume.ID{n.ID}), Fingerprints: []uint64{n.Fingerprint()}}
		if _, count, err := replies(t.Context(), lists, pb.Volumes_ValidateAttrs_FullMethodName, request, 9); err != nil || (count == 0) != matches {
			t.Errorf("validating %v: %d replies, %v", n.Content, count, err)
		}
	}
}
