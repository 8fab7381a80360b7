package sets

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

const patience = 3 * time.Minute

// gitConfig keeps git from working in the background, where no test could wait for it.
const gitConfig = `[user]
name = Tester
email = tester@example.com
[init]
defaultBranch = main
templateDir =
[gc]
auto = 0
[maintenance]
auto = false
`

// A site is a server with two hosts that work, and a third that only looks.
type site struct {
	*cfstest.Cluster
	t             *testing.T
	server        *cfstest.Server
	ana, bob, eve *host
}

func newSite(t *testing.T) *site {
	cfstest.Need(t, "git", "sqlite3")
	s := &site{Cluster: cfstest.New(t), t: t}
	s.server = s.Serve()
	s.ana, s.bob, s.eve = s.host("ana"), s.host("bob"), s.host("eve", "--follow=manual")
	return s
}

// A host is a mount behind a link of its own.
type host struct {
	*cfstest.Mount
	t       *testing.T
	link    *testbed.Link
	control *client.Control
}

func (s *site) host(name string, flags ...string) *host {
	s.t.Helper()
	h := &host{t: s.t, link: s.Link(s.server, testbed.Shape{})}
	h.Mount = s.Mount(s.server, rig.MountOptions{Name: name, Via: h.link, Flags: flags})
	h.Env = append(h.Env, "GIT_CONFIG_NOSYSTEM=1", "GIT_CEILING_DIRECTORIES="+s.Dir(), "LC_ALL=C")
	cfstest.Check(s.t, os.WriteFile(filepath.Join(h.Home, ".gitconfig"), []byte(gitConfig), 0o644))
	var err error
	h.control, _, err = client.Find(h.Dir)
	cfstest.Check(s.t, err)
	return h
}

// try runs a script in a folder, and returns its standard output.
func (h *host) try(dir, script string) (string, error) {
	cmd := h.Command("sh", "-ec", `cd "$0"; `+script, dir)
	out, err := h.Output(cmd)
	return strings.TrimSpace(out), err
}

// in is try for a folder of the mount, and a script that must succeed.
func (h *host) in(dir, script string) string {
	h.t.Helper()
	out, err := h.try(h.Path(dir), script)
	cfstest.Check(h.t, err)
	return out
}

func (h *host) status() api.Status {
	h.t.Helper()
	status, err := control.Status(h.t.Context(), h.control)
	cfstest.Check(h.t, err)
	return status
}

func (h *host) sync() {
	h.t.Helper()
	if _, err := control.Sync(h.t.Context(), h.control, patience); err != nil {
		h.t.Fatalf("%s: %v\n%s", h.Name, err, h.Run("transfers"))
	}
}

func (h *host) disconnect() {
	h.t.Helper()
	_, err := control.Link(h.t.Context(), h.control, control.Disconnect)
	cfstest.Check(h.t, err)
}

func (h *host) reconnect() {
	h.t.Helper()
	cfstest.Eventually(h.t, h.Name+" to reconnect", func() bool {
		status, err := control.Link(h.t.Context(), h.control, control.Reconnect)
		return err == nil && status.Connected
	})
}

func (h *host) refresh() error {
	_, err := control.Refresh(h.t.Context(), h.control, true)
	return err
}

// meet brings two hosts' work to the server in their order, and then shows all of it on every host.
func (s *site) meet(first, second *host) {
	s.t.Helper()
	for _, h := range []*host{first, second, first} {
		h.reconnect()
		h.sync()
	}
	s.eve.reconnect()
	cfstest.Check(s.t, s.eve.refresh())
}

// part disconnects the two hosts, with a folder in both caches.
func (s *site) part(dir string) {
	s.t.Helper()
	s.meet(s.ana, s.bob)
	for _, h := range []*host{s.ana, s.bob} {
		_, err := readTree(h.Path(dir))
		cfstest.Check(s.t, err)
		h.disconnect()
	}
}

// want fails unless a set holds just some words, and each of its sides just those that follow.
func (s *site) want(dir, set string, sides ...string) {
	s.t.Helper()
	held, got := s.look(dir), []string{"no such set"}
	for _, name := range slices.Sorted(maps.Keys(held)) {
		words := strings.Join(slices.Sorted(slices.Values(held[name])), " ")
		if strings.Contains(name, ".conflict-") {
			got = append(got, words)
		} else {
			got[0] = words
		}
	}
	if want := append([]string{set}, sides...); !slices.Equal(got, want) {
		s.t.Fatalf("%s holds %q, want %q", dir, held, want)
	}
}

// conflicts lists those in a folder.
func (s *site) conflicts(dir string) []api.Conflict {
	s.t.Helper()
	all, err := control.Conflicts(s.t.Context(), s.ana.control)
	cfstest.Check(s.t, err)
	return slices.DeleteFunc(all, func(c api.Conflict) bool { return !strings.HasPrefix(c.Path+"/", dir+"/") })
}

func (s *site) wantConflicts(dir string, n int) {
	s.t.Helper()
	if got := s.conflicts(dir); len(got) != n {
		s.t.Fatalf("want %d conflicts in %s, got %+v", n, dir, got)
	}
}

func (h *host) wantOutput(dir, script, want string) {
	h.t.Helper()
	if got := h.in(dir, script); got != want {
		h.t.Fatalf("on %s, `%s` in %s prints %q, want %q", h.Name, script, dir, got, want)
	}
}

func (h *host) wantNothingPending() {
	h.t.Helper()
	// The kernel releases a file a moment after its program has closed it.
	cfstest.Eventually(h.t, "nothing to be pending on "+h.Name, func() bool { return h.status().Pending == 0 })
}

// A scene plays in a folder of its own.
type scene func(s *site, dir string)

// play runs scenes on one site, which takes longer to start than most take to play.
func play(t *testing.T, scenes map[string]scene) {
	t.Parallel()
	s := newSite(t)
	for _, name := range slices.Sorted(maps.Keys(scenes)) {
		t.Run(name, func(t *testing.T) {
			s.t, s.ana.t, s.bob.t, s.eve.t = t, t, t, t
			dir := strings.ReplaceAll(name, " ", "-")
			s.meet(s.ana, s.bob)
			s.ana.in(".", "mkdir "+dir)
			scenes[name](s, dir)
		})
	}
}

// inTurn plays a scene with the given host's work reaching the server first.
func inTurn(anaFirst bool, play func(s *site, dir string, first, second *host)) scene {
	return func(s *site, dir string) {
		if anaFirst {
			play(s, dir, s.ana, s.bob)
		} else {
			play(s, dir, s.bob, s.ana)
		}
	}
}
