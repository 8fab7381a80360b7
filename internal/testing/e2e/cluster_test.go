package e2e

import (
	"encoding/json"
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

// An office is a server, and the means to mount its volume on new hosts.
type office struct {
	*cfstest.Cluster
	t      *testing.T
	server *cfstest.Server
	// source is the folder that the server imported.
	source string
}

// newOffice serves the given files, and lets the test run beside others.
func newOffice(t *testing.T, imported files) *office {
	t.Helper()
	t.Parallel()
	return newQuietOffice(t, imported)
}

// newQuietOffice is for a test that needs this process to itself.
func newQuietOffice(t *testing.T, imported files) *office {
	t.Helper()
	return openOffice(t, cfstest.New(t), imported)
}

// deadAfter is how soon an impatient office takes a silent link for dead.
const deadAfter = 5 * time.Second

// newImpatientOffice is for the tests of that timeout. The others keep the default, which no busy machine trips.
func newImpatientOffice(t *testing.T, imported files) *office {
	t.Helper()
	t.Parallel()
	c := cfstest.New(t)
	c.DeadAfter = deadAfter
	return openOffice(t, c, imported)
}

func openOffice(t *testing.T, c *cfstest.Cluster, imported files) *office {
	t.Helper()
	o := &office{Cluster: c, t: t}
	o.source = o.folder(imported)
	o.server = o.Serve("--import", o.source)
	return o
}

func (o *office) folder(content files) string {
	o.t.Helper()
	dir := o.NewDir("folder")
	content.writeTo(o.t, dir)
	return dir
}

func (o *office) mount(flags ...string) *cfstest.Mount {
	o.t.Helper()
	return o.Mount(o.server, rig.MountOptions{Flags: flags})
}

// mountFar mounts through a link of its own.
func (o *office) mountFar(shape testbed.Shape, flags ...string) (*cfstest.Mount, *testbed.Link) {
	o.t.Helper()
	link := o.Link(o.server, shape)
	return o.Mount(o.server, rig.MountOptions{Via: link, Flags: flags}), link
}

// goOffline disconnects a mount that knows the names in its top folder.
func goOffline(t *testing.T, m *cfstest.Mount) {
	t.Helper()
	names(t, m.Dir)
	m.Run("disconnect")
}

// settle brings the hosts online, and syncs them in the order given. It runs no
// commands, since starting one under the race detector is costly.
func settle(t *testing.T, hosts ...*cfstest.Mount) {
	t.Helper()
	for _, m := range hosts {
		c, _, err := client.Find(m.Dir)
		check(t, err)
		// A server that is not back yet is for Sync to wait for.
		_, _ = control.Link(t.Context(), c, control.Reconnect)
		_, err = c.Sync(t.Context(), 90*time.Second)
		check(t, err)
	}
}

func online(s api.Status) bool  { return s.Connected }
func offline(s api.Status) bool { return !s.Connected }

// reported runs a command with --json.
func reported[T any](t *testing.T, m *cfstest.Mount, args ...string) (value T) {
	t.Helper()
	check(t, json.Unmarshal([]byte(m.Run(append(args, "--json")...)), &value))
	return value
}

func wantNoConflicts(t *testing.T, hosts ...*cfstest.Mount) {
	t.Helper()
	for _, m := range hosts {
		if conflicts := reported[[]api.Conflict](t, m, "conflicts"); len(conflicts) > 0 {
			t.Fatalf("%s has conflicts: %+v", m.Name, conflicts)
		}
	}
}

func wantText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q is missing from:\n%s", part, text)
		}
	}
}

// wantRefusal checks that a command exited with status, and said all the parts in one line.
func wantRefusal(t *testing.T, err error, status int, parts ...string) {
	t.Helper()
	failure := cfstest.Failure(t, err)
	if failure.Status != status || strings.Count(failure.Stderr, "\n") != 1 || !strings.HasPrefix(failure.Stderr, "cfs: ") {
		t.Fatalf("want exit status %d and one line, got %v", status, failure)
	}
	wantText(t, failure.Stderr, parts...)
}

// attempt runs a command about a mount that may fail.
func attempt(m *cfstest.Mount, args ...string) error {
	_, err := m.Mount.Run(args...)
	return err
}

// awaitTraffic waits until one of a link's counts has grown by more than bytes.
func awaitTraffic(t *testing.T, link *testbed.Link, from testbed.Traffic, bytes int64) {
	t.Helper()
	cfstest.Eventually(t, "traffic on the link", func() bool {
		now := link.Traffic()
		return now.ToServer-from.ToServer > bytes || now.FromServer-from.FromServer > bytes
	})
}
