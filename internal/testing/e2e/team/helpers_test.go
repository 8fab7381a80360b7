package team

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// A site is a server whose volume main has the files plan and docs/report.
type site struct {
	*cfstest.Cluster
	t      *testing.T
	server *cfstest.Server
}

func newSite(t *testing.T, flags ...string) *site {
	t.Parallel()
	s := &site{Cluster: cfstest.New(t), t: t}
	s.server = s.Serve(append(flags, "--import", s.folder("echo the plan >plan; mkdir docs; echo the report >docs/report"))...)
	return s
}

// folder returns a new one, in which a script has run.
func (s *site) folder(script string) string {
	s.t.Helper()
	dir, host := s.NewDir("folder"), s.NewHost()
	cmd := host.Command("sh", "-ec", script)
	cmd.Dir = dir
	_, err := host.Output(cmd)
	cfstest.Check(s.t, err)
	return dir
}

// mountAs adds a user with a right to main.
func (s *site) mountAs(user, right string) *cfstest.Mount {
	s.t.Helper()
	key := filepath.Join(s.server.Home, user+".key")
	s.server.Run("user", "add", user, "--out", key)
	s.server.Run("acl", "set", "main", user, right)
	return s.Mount(s.server, rig.MountOptions{Key: key})
}

// saved returns a folder with what cfs checkpointml saves of a mount.
func (s *site) saved(m *cfstest.Mount) string {
	s.t.Helper()
	archive := filepath.Join(s.NewDir("archive"), "work.tar")
	m.Run("checkpointml", "-o", archive)
	return s.folder("tar -xf " + archive)
}

func (s *site) write(path, text string) {
	s.t.Helper()
	cfstest.Check(s.t, os.WriteFile(path, []byte(text), 0o644))
}

func (s *site) wantContent(dir, name, want string) {
	s.t.Helper()
	if got, err := os.ReadFile(filepath.Join(dir, name)); err != nil || string(got) != want {
		s.t.Fatalf("%s in %s: got %.80q and %v, want %.80q", name, dir, got, err, want)
	}
}

func (s *site) wantErrno(what string, err error, want syscall.Errno) {
	s.t.Helper()
	if !errors.Is(err, want) {
		s.t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

func (s *site) wantText(text string, parts ...string) {
	s.t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			s.t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

// wantRefusal checks that a command exited with status, and said the words in one line.
func (s *site) wantRefusal(err error, status int, words string) {
	s.t.Helper()
	if failure := cfstest.Failure(s.t, err); failure.Status != status || strings.Count(failure.Stderr, "\n") != 1 || !strings.Contains(failure.Stderr, words) {
		s.t.Errorf("want exit status %d and one line with %q, got %v", status, words, failure)
	}
}

func refused(s api.Status) bool { return s.Refused }
