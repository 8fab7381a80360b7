// Package server serves volumes from a data folder, or from PostgreSQL and S3.
// It checks who is calling and moves records and blocks; the order and the rules
// are in internal/core/home and internal/core/volume. It knows nothing of clients' caches.
//
// Programs may rely on Open, Options, Serve, AdminKeyPath and Close. The other names are for cfs, and may change.
package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/caravanfs/caravanfs/internal/net/braid"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/server/internal/accounts"
)

// DefaultVolume is the volume that a server makes on its first start.
const DefaultVolume = "main"

// Options configure a Server. The zero value is fine.
type Options struct {
	Logger *slog.Logger
	// WithoutSHA1 turns off the capability transport.SHA1, so that the server tells no SHA-1s.
	WithoutSHA1 bool
	// Meta and Blobs, such as postgres://HOST/DATABASE and s3://BUCKET, name a
	// store that other servers may share. The folder then gets only the first key.
	Meta, Blobs string
	// S3Endpoint is the URL of the bucket's service. Empty means AWS_ENDPOINT_URL, or else Amazon's.
	S3Endpoint string
	// History is how long that is kept, and CollectEvery how often the rest is freed, or zero
	// for only on request. The store remembers both, for all its servers. Nil leaves them as they are.
	History, CollectEvery *time.Duration
	// Geoplex is a site's file from geoplex.Init. A folder that has joined with one stays that site.
	Geoplex string
	// TrustUsers keeps Restore from suspending anyone. It is for a planned move.
	TrustUsers bool
	// Heartbeat is how often an idle client is told that the server lives. Zero means transport.Heartbeat.
	Heartbeat time.Duration
}

// A Server holds a data folder open.
type Server struct {
	dir      string
	logger   *slog.Logger
	store    *backing
	registry *registry
	grpc     *guard
	metrics  *prometheus.Registry
	health   *pulse
	stop     context.CancelFunc
	workers  sync.WaitGroup
	// suppliers have other copies of what the store holds, and are the first that a repair asks.
	suppliers check.Suppliers
}

// Open opens a data folder. The first time it makes the server's identity, the
// default volume, and the key at AdminKeyPath.
func Open(dir string, o Options) (_ *Server, err error) {
	s, err := unstarted(dir, o)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = fmt.Errorf("%s: %w", cmp.Or(o.Blobs, dir), err)
			_ = s.store.Close()
		}
	}()
	if s.registry, err = openRegistry(s.store.Shared, s.AdminKeyPath(), s.logger); err != nil {
		return nil, err
	}
	if err := s.suspendIfRecovered(); err != nil {
		return nil, err
	}
	collector := &collector{s.store, s.registry, s.logger}
	if err := collector.configure(o); err != nil {
		return nil, err
	}
	var calls *callMetrics
	s.metrics, calls = newMetrics()
	if s.grpc, err = newGuard(s.registry.identity, s.registry.book, s.logger, calls); err != nil {
		return nil, err
	}
	s.metrics.MustRegister(gauges{s})
	s.health = newPulse()
	healthpb.RegisterHealthServer(s.grpc, s.health)
	pb.RegisterAccountsServer(s.grpc, &accountsService{registry: s.registry, guard: s.grpc, logger: s.logger})
	sums := newSummer(s.logger)
	service := newService(s.registry, sums, o)
	pb.RegisterVolumesServer(s.grpc, service)
	keepers := &keepersService{service: service}
	pb.RegisterKeepersServer(s.grpc, keepers)
	site := s.newSite(keepers.changed.ring)
	pb.RegisterUpkeepServer(s.grpc, &upkeepService{site: site, scratch: dir, logger: s.logger})
	introductions := &introductions{service: service}
	pb.RegisterIntroductionsServer(s.grpc, introductions)
	pb.RegisterRetentionServer(s.grpc, &retentionService{collector: collector, service: service})
	pb.RegisterImportsServer(s.grpc, &importsService{service: service})
	pb.RegisterGeoplexServer(s.grpc, &geoplexService{site: s.store.site})
	if s.store.site != nil {
		s.metrics.MustRegister(s.store.site)
		s.store.site.Start()
	}
	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	s.workers.Go(func() { sums.run(ctx) })
	s.workers.Go(func() { collector.run(ctx) })
	s.workers.Go(func() { relaySharers(ctx, s.store.Shared, &introductions.sharers) })
	s.workers.Go(func() { s.grpc.watch(ctx) })
	s.workers.Go(func() { s.reportHealth(ctx) })
	s.workers.Go(func() { site.RunSchedules(ctx, s.registry.store, s.logger) })
	return s, nil
}

// unstarted returns a server that has nothing but its store, as it finds it. The caller must close that.
func unstarted(dir string, o Options) (s *Server, err error) {
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	s = &Server{dir: dir, logger: o.Logger}
	if s.store, err = openStore(dir, o); err == nil && s.store.site != nil {
		s.suppliers = check.Suppliers{s.fromGeoplex}
	}
	return s, err
}

// Dir is the data folder.
func (s *Server) Dir() string { return s.dir }

// AdminKeyPath is where the first start left the administrator's key.
func (s *Server) AdminKeyPath() string { return filepath.Join(s.dir, "admin.key") }

// ResetAdmin makes the user "admin" an administrator with one new key, at
// AdminKeyPath. It is the way back in when every administrator's key is lost.
func (s *Server) ResetAdmin() error {
	err := s.registry.book.Update(func(c *accounts.Change, _ kv.Store) error {
		return issueAdminKey(c, s.registry.identity, s.AdminKeyPath())
	})
	if err == nil {
		s.logger.Info("key replaced", "user", firstUser, "by", "the server's operator")
	}
	return err
}

// Serve answers clients on l until Close, and any other sites of its geoplex too.
func (s *Server) Serve(l net.Listener) error {
	l = braid.Listen(l)
	s.health.listening.Store(true)
	s.noteHealth()
	if s.store.site != nil {
		return s.store.site.Serve(l, s.serveClients)
	}
	return s.serveClients(l)
}

func (s *Server) serveClients(l net.Listener) error {
	if err := s.grpc.Serve(s.grpc.gate.Listen(l)); !errors.Is(err, grpc.ErrServerStopped) {
		return err
	}
	return nil
}

// Drain prepares for Close: the server reports that it is not serving, refuses
// new calls, and answers those under way unless ctx ends first.
func (s *Server) Drain(ctx context.Context) {
	s.health.Shutdown()
	s.grpc.drain(ctx)
}

// Close ends all connections and lets go of the data folder. Clients repeat
// whatever was not acknowledged.
func (s *Server) Close() error {
	s.stop()
	s.grpc.Stop()
	s.workers.Wait()
	return s.store.Close()
}
