package server

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"

	"github.com/caravanfs/caravanfs/rpc/pb"
)

func unhealthy(s *Server) bool {
	answer := httptest.NewRecorder()
	s.Monitor().ServeHTTP(answer, httptest.NewRequest(http.MethodGet, "/healthz", nil))
	return answer.Code == http.StatusServiceUnavailable
}

func TestServerIsUnhealthyUntilItAcceptsClients(t *testing.T) {
	s, err := Open(t.TempDir(), Options{})
	if must(t, err); !unhealthy(s) {
		t.Error("healthy before it listens")
	}
	if connect(t, listen(t, s)); unhealthy(s) {
		t.Error("unhealthy while it serves")
	}
}

func TestStoppingServerFinishesTheCallsAtWorkAndTakesNoMore(t *testing.T) {
	m := newTeam(t)
	client := pb.NewVolumesClient(m.admin)
	upload, err := client.Store(t.Context())
	must(t, err)
	must(t, errors.Join(upload.Send(&pb.StoreRequest{Volume: DefaultVolume}), upload.Send(new(pb.StoreRequest))))
	_, err = upload.Recv()
	must(t, err)
	ctx, drained := context.WithCancel(t.Context())
	go func() {
		defer drained()
		m.server.Drain(ctx)
	}()
	m.await("the stop to begin", func() bool { return unhealthy(m.server) })
	_, err = client.Hello(t.Context(), new(pb.HelloRequest))
	m.wantCode("a new call", err, codes.Unavailable)
	if must(t, upload.CloseSend()); !errors.Is(end(upload), io.EOF) {
		t.Error("the upload was cut off")
	}
	<-ctx.Done()
}

func TestRepeatedRefusalIsLoggedOnce(t *testing.T) {
	var log bytes.Buffer
	m := newTeamWith(t, Options{Logger: slog.New(slog.NewTextHandler(&log, nil))})
	for range 3 {
		_, err := pb.NewVolumesClient(m.connect(m.newKey())).Hello(t.Context(), new(pb.HelloRequest))
		m.wantCode("a made-up key", err, codes.Unauthenticated)
	}
	if must(t, m.server.Close()); strings.Count(log.String(), "a call was refused") != 1 {
		t.Errorf("got:\n%s", &log)
	}
}
