package cfstest

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/need"
	"github.com/caravanfs/caravanfs/internal/testing/services"
)

// Services are [services.Services] whose errors end the test.
type Services struct {
	*services.Services
	t testing.TB
}

// NewServices starts PostgreSQL and S3 for a test that opens stores in its own
// process, and sets that process's credentials. It needs no FUSE.
func NewServices(t testing.TB) *Services {
	t.Helper()
	c, err := rig.NewCluster(context.Background(), "", "")
	Check(t, err)
	s := adopt(t, c).Services()
	for _, setting := range s.Env() {
		name, value, _ := strings.Cut(setting, "=")
		t.Setenv(name, value)
	}
	return s
}

// Services starts PostgreSQL and S3. Without their programs it skips the test, or fails it when CI is set.
func (c *Cluster) Services() *Services {
	c.t.Helper()
	// Tests kill its processes and never the machine, so nothing unsynced is lost.
	// Each recovery would otherwise begin by syncing thousands of files, one by one.
	const noSync = "fsync=off"
	// By default, a standby that has lost its primary waits five seconds before it connects again.
	const reconnectSoon = "wal_retrieve_retry_interval=100ms"
	s, err := services.Start(c.Cluster, noSync, reconnectSoon)
	if errors.Is(err, services.ErrNotInstalled) {
		need.Lacking(c.t, "%v", err)
	}
	Check(c.t, err)
	return &Services{s, c.t}
}

// NewStore makes an empty database and bucket.
func (s *Services) NewStore() *services.Store {
	s.t.Helper()
	store, err := s.Services.NewStore()
	Check(s.t, err)
	return store
}

// ServeOn starts one more server on a store, with further flags.
func (c *Cluster) ServeOn(store *services.Store, flags ...string) *Server {
	c.t.Helper()
	s, err := services.ServeOn(c.Cluster, store, flags...)
	Check(c.t, err)
	return &Server{s, c.t}
}
