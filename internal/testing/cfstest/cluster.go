package cfstest

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

// logTail is how much of each log a failed test shows.
const logTail = 4000

// A Cluster lasts as long as its test.
type Cluster struct {
	*rig.Cluster
	t testing.TB
}

// New returns an empty cluster. Without FUSE it skips the test, or fails it when CI is set.
func New(t testing.TB) *Cluster {
	t.Helper()
	need.FUSE(t)
	// Not the test's context, which would kill the children before its clean-up runs.
	c, err := rig.NewCluster(context.Background(), Binary(t), "")
	Check(t, err)
	return adopt(t, c)
}

func adopt(t testing.TB, c *rig.Cluster) *Cluster {
	t.Cleanup(func() {
		if t.Failed() {
			logs := c.Logs()
			for _, file := range slices.Sorted(maps.Keys(logs)) {
				t.Logf("%s:\n%s", file, logs[file][max(0, len(logs[file])-logTail):])
			}
		}
		if err := c.Close(); err != nil {
			t.Error(err)
		}
	})
	return &Cluster{c, t}
}

// NewDir makes an empty folder whose name starts with kind.
func (c *Cluster) NewDir(kind string) string {
	c.t.Helper()
	dir, err := c.Cluster.NewDir(kind)
	Check(c.t, err)
	return dir
}

// NewHost makes a host with no mount, on which to run any command.
func (c *Cluster) NewHost() *rig.Host {
	c.t.Helper()
	host, err := c.Cluster.NewHost("host")
	Check(c.t, err)
	return host
}

// Serve starts a new server with further flags, such as "--import", FOLDER.
func (c *Cluster) Serve(flags ...string) *Server {
	c.t.Helper()
	s, err := c.Cluster.Serve(flags...)
	Check(c.t, err)
	return &Server{s, c.t}
}

// NewServer makes a server that has not been started.
func (c *Cluster) NewServer() *Server {
	c.t.Helper()
	s, err := c.Cluster.NewServer()
	Check(c.t, err)
	return &Server{s, c.t}
}

// Link starts a link to s.
func (c *Cluster) Link(s *Server, shape testbed.Shape) *testbed.Link {
	c.t.Helper()
	link, err := c.Cluster.Link(s.Addr, shape)
	Check(c.t, err)
	return link
}

// Mount mounts a volume of s on a new host.
func (c *Cluster) Mount(s *Server, options rig.MountOptions) *Mount {
	c.t.Helper()
	m, err := c.Cluster.Mount(s.Server, options)
	Check(c.t, err)
	return &Mount{m, c.t}
}

// MountVA mounts the volume of the VA on a device, on a new host.
func (c *Cluster) MountVA(device string, options rig.MountOptions) *Mount {
	c.t.Helper()
	m, err := c.Cluster.MountVA(device, options)
	Check(c.t, err)
	return &Mount{m, c.t}
}

// A Server is a [rig.Server] whose errors end the test.
type Server struct {
	*rig.Server
	t testing.TB
}

// Start starts the server again after Stop or Kill.
func (s *Server) Start(flags ...string) { s.t.Helper(); Check(s.t, s.Server.Start(flags...)) }

// Stop stops the server cleanly.
func (s *Server) Stop() { s.t.Helper(); Check(s.t, s.Server.Stop()) }

// Restart stops the server cleanly and starts it with these flags.
func (s *Server) Restart(flags ...string) { s.t.Helper(); Check(s.t, s.Server.Restart(flags...)) }

// Run runs a cfs command about the server and returns its standard output.
func (s *Server) Run(args ...string) string {
	s.t.Helper()
	out, err := s.Server.Run(args...)
	Check(s.t, err)
	return out
}

// A Mount is a [rig.Mount] whose errors end the test.
type Mount struct {
	*rig.Mount
	t testing.TB
}

// Start mounts again after Stop or Kill.
func (m *Mount) Start() { m.t.Helper(); Check(m.t, m.Mount.Start()) }

// KillExplains reports whether a program may get err just because the daemon was killed.
// The kernel gives EIO for a request that it could not copy to or from the dying
// process. The daemon logs each EIO of its own, and that is no such error.
func (m *Mount) KillExplains(err error) bool {
	if errors.Is(err, syscall.EIO) {
		return !strings.Contains(m.Log(), "a request failed")
	}
	return errors.Is(err, syscall.ENOTCONN) || errors.Is(err, syscall.ECONNABORTED)
}

// Stop unmounts cleanly.
func (m *Mount) Stop() { m.t.Helper(); Check(m.t, m.Mount.Stop()) }

// Restart unmounts and mounts again.
func (m *Mount) Restart() { m.t.Helper(); Check(m.t, m.Mount.Restart()) }

// Sync waits until the home has this host's changes and this host has caught up.
// Under the race detector, compressing a guest's memory alone takes a quarter of the usual patience.
func (m *Mount) Sync() { m.t.Helper(); m.Run("sync", "--timeout", (3 * patience).String()) }

// Run runs a cfs command about the mount and returns its standard output.
func (m *Mount) Run(args ...string) string {
	m.t.Helper()
	out, err := m.Mount.Run(args...)
	Check(m.t, err)
	return out
}

// Shell runs a script with `sh -e` in the mount and returns its standard output.
func (m *Mount) Shell(script string) string {
	m.t.Helper()
	cmd := m.Command("sh", "-ec", script)
	cmd.Dir = m.Dir
	out, err := m.Output(cmd)
	Check(m.t, err)
	return out
}

// Status returns what `cfs status --json` reports.
func (m *Mount) Status() api.Status {
	m.t.Helper()
	status, err := m.Mount.Status()
	Check(m.t, err)
	return status
}

// AwaitStatus waits for a status of which done holds, and returns it.
func (m *Mount) AwaitStatus(what string, done func(api.Status) bool) (status api.Status) {
	m.t.Helper()
	// Starting cfs for each look would keep a core busy for as long as the wait lasts.
	mount, _, err := client.Find(m.Dir)
	Check(m.t, err)
	Eventually(m.t, what, func() bool {
		status, err = control.Status(m.t.Context(), mount)
		Check(m.t, err)
		return done(status)
	})
	return status
}
