package team

import (
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	health "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func TestExportGivesBackWhatWasImported(t *testing.T) {
	s := newSite(t)
	source := s.folder(`mkdir -p a/b empty; seq 100000 >a/large; : >a/none; echo x >'a/b/odd
name'; ln a/large hard; ln -s a/large link; mkfifo fifo; truncate -s 9M sparse; echo end >>sparse; chmod 500 a/b; touch -d '2001-02-03 04:05:06.789' a/none`)
	s.server.Run("volume", "create", "photos")
	s.server.Run("volume", "import", "photos", source)
	first := s.NewDir("export")
	s.server.Run("volume", "export", "photos", first)
	cfstest.SameTrees(t, source, first)
	one, _ := os.Stat(filepath.Join(first, "hard"))
	if other, _ := os.Stat(filepath.Join(first, "a/large")); !os.SameFile(one, other) {
		t.Error("the hard link has become a copy")
	}

	cfstest.Check(t, os.Remove(filepath.Join(source, "link")))
	s.write(filepath.Join(source, "a/none"), "changed")
	s.server.Run("volume", "import", "photos", source)
	second, past := s.NewDir("export"), s.NewDir("export")
	s.server.Run("volume", "export", "photos", second)
	cfstest.SameTrees(t, source, second)
	s.server.Run("volume", "export", "photos@@1", past)
	s.wantContent(past, "a/none", "")

	_, err := s.server.Server.Run("volume", "export", "photos", first)
	s.wantRefusal(err, 1, "not empty")
	_, err = s.server.Server.Run("volume", "export", "photos@absent", s.NewDir("export"))
	s.wantRefusal(err, 1, "no snapshot")
	_, err = s.server.Server.Run("volume", "delete", "photos")
	s.wantRefusal(err, 1, "--force")
}

func TestRotatedKeyReplacesTheLoginAndSurvivesARestart(t *testing.T) {
	s := newSite(t)
	ana := s.NewHost()
	old, next := filepath.Join(ana.Home, "old.key"), filepath.Join(ana.Home, "next.key")
	s.server.Run("user", "add", "ana", "--out", old)
	s.server.Run("acl", "set", "main", "ana", "read")
	for _, args := range [][]string{{"login", s.server.Addr, "--key", old}, {"user", "rotate", "--out", next}} {
		_, err := ana.Cfs(args...)
		cfstest.Check(t, err)
	}
	s.server.Kill()
	s.server.Start()
	listed, err := ana.Cfs("volume", "list", "--json")
	cfstest.Check(t, err)
	s.wantText(listed, `"main"`, `"read"`)
	s.wantText(s.server.Run("acl", "list", "main"), "ana", "read")

	_, err = ana.Cfs("volume", "list", "--key", old)
	s.wantRefusal(err, 1, "revoked or replaced")
	_, err = ana.Cfs("user", "add", "bo", "--out", "bo.key")
	s.wantRefusal(err, 1, "administrators")
	if _, err := os.Stat(filepath.Join(ana.Home, "bo.key")); err == nil {
		t.Error("a key that works nowhere is left behind")
	}
	_, err = s.server.Server.Run("user", "add", "bo", "--out", next)
	s.wantRefusal(err, 1, "exists already")
	_, err = s.server.Server.Run("acl", "set", "main", "ana", "all")
	s.wantRefusal(err, 2, "not a right")
}

func TestServerReportsOnItselfAndStopsCleanly(t *testing.T) {
	s := newSite(t, "--metrics", "127.0.0.1:0", "--log-format", "json", "--log-level", "debug")
	address := regexp.MustCompile(`"serving metrics","address":"([^"]+)"`).FindStringSubmatch(s.server.Log())[1]
	get := func(path string) string {
		response, err := http.Get("http://" + address + path)
		cfstest.Check(t, err)
		defer func() { _ = response.Body.Close() }()
		body, err := io.ReadAll(response.Body)
		cfstest.Check(t, err)
		return response.Status + "\n" + string(body)
	}
	m := s.Mount(s.server, rig.MountOptions{})
	s.wantText(get("/healthz"), "200 OK")
	s.wantText(get("/metrics"), "\ncaravanfs_connections 1\n", `caravanfs_volume_used_bytes{volume="main"} `, `caravanfs_calls_total{code="OK",method="Volumes/Hello"} `)
	_, err := s.server.Cfs("user", "list", "--server", s.server.Addr, "--key", s.strangersKey())
	s.wantRefusal(err, 1, "does not accept this key")

	conn, err := grpc.NewClient("passthrough:///"+address, grpc.WithNoProxy(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	cfstest.Check(t, err)
	defer func() { _ = conn.Close() }()
	probe, err := health.NewHealthClient(conn).Watch(t.Context(), new(health.HealthCheckRequest))
	cfstest.Check(t, err)
	for _, want := range []health.HealthCheckResponse_ServingStatus{health.HealthCheckResponse_SERVING, health.HealthCheckResponse_NOT_SERVING} {
		if got, err := probe.Recv(); err != nil || got.Status != want {
			t.Fatalf("got %v and %v, want %v", got, err, want)
		} else if s.server.Running() {
			s.write(m.Path("late"), "as the server stops")
			s.server.Stop()
		}
	}
	log := s.server.Log()
	s.wantText(log, `"level":"WARN","msg":"a call was refused"`, `"msg":"stopped"`)
	for line := range strings.Lines(log) {
		// What it says to a person goes to its standard output.
		if plain := regexp.MustCompile(`^(Imported|Ready|  cfs mount)`); !plain.MatchString(line) && !json.Valid([]byte(line)) || strings.Contains(line, "ERROR") {
			t.Errorf("in the log: %s", line)
		}
	}
	s.server.Start()
	m.Sync()
}

// strangersKey pins the server, which has never seen it.
func (s *site) strangersKey() string {
	text, err := os.ReadFile(s.server.Key)
	cfstest.Check(s.t, err)
	path := filepath.Join(s.server.Home, "stranger.key")
	s.write(path, regexp.MustCompile(`secret: .*`).ReplaceAllString(string(text), "secret: "+strings.Repeat("5", 64)))
	return path
}
