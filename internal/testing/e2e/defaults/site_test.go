package defaults

import (
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// A site is a server and two hosts.
type site struct {
	*cfstest.Cluster
	t      *testing.T
	server *cfstest.Server
	a, b   *cfstest.Mount
}

func newSite(t *testing.T) *site {
	t.Parallel()
	s := &site{Cluster: cfstest.New(t), t: t}
	s.server = s.Serve()
	s.a, s.b = s.Mount(s.server, rig.MountOptions{Name: "a"}), s.Mount(s.server, rig.MountOptions{Name: "b"})
	return s
}

func (s *site) settle() {
	s.t.Helper()
	for _, m := range []*cfstest.Mount{s.a, s.b, s.a} {
		m.Sync()
	}
}

func (s *site) wantWords(text string, words ...string) {
	s.t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			s.t.Errorf("%q is missing from:\n%s", word, text)
		}
	}
}

// wantFailure runs a cfs command that must fail, and looks for some words in all that it prints.
func (s *site) wantFailure(m *cfstest.Mount, args []string, words ...string) {
	s.t.Helper()
	out, err := m.Mount.Run(args...)
	s.wantWords(out+cfstest.Failure(s.t, err).Stderr, words...)
}

// wantOutput compares the words that a script prints in a mount.
func (s *site) wantOutput(m *cfstest.Mount, script, want string) {
	s.t.Helper()
	if got := strings.Join(strings.Fields(m.Shell(script)), " "); got != want {
		s.t.Errorf("on %s, %q printed\n%s\nwant\n%s", m.Name, script, got, want)
	}
}
