package rpc_test

import (
	"net"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/server"
)

func TestClientWithOtherRulesIsToldWhatToUpgrade(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	s, err := server.Open(t.TempDir(), server.Options{})
	must(err)
	defer func() { must(s.Close()) }()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(err)
	go func() { _ = s.Serve(l) }()
	key, err := rpc.LoadKey(s.AdminKeyPath())
	must(err)
	config, err := key.TLSConfig()
	must(err)
	conn, err := grpc.NewClient("passthrough:///"+l.Addr().String(), grpc.WithNoProxy(),
		grpc.WithTransportCredentials(credentials.NewTLS(config)))
	must(err)
	defer func() { must(conn.Close()) }()

	for rules, want := range map[string]string{"": "upgrade cfs and mount again", "99": "ask its administrator to upgrade"} {
		ctx := t.Context()
		if rules != "" {
			ctx = metadata.AppendToOutgoingContext(ctx, "cfs-rules", rules)
		}
		_, err := pb.NewVolumesClient(conn).Commit(ctx, &pb.CommitRequest{Volume: server.DefaultVolume})
		// With this code the first release keeps its work, and shows the message.
		if status.Code(err) != codes.PermissionDenied || !strings.Contains(err.Error(), want) {
			t.Errorf("with the rules %q: %v", rules, err)
		}
	}
}
