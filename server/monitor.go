package server

import (
	"context"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/server/internal/accounts"
)

const metricsPrefix = "caravanfs_"

type callMetrics struct {
	ended   *prometheus.CounterVec
	seconds *prometheus.HistogramVec
}

func newMetrics() (*prometheus.Registry, *callMetrics) {
	calls := &callMetrics{
		ended: prometheus.NewCounterVec(prometheus.CounterOpts{Name: metricsPrefix + "calls_total", Help: "Calls that have ended."}, []string{"method", "code"}),
		seconds: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: metricsPrefix + "call_seconds", Help: "How long calls took, except those that wait for news.", Buckets: prometheus.ExponentialBuckets(0.00025, 4, 10),
		}, []string{"method"}),
	}
	all := prometheus.NewRegistry()
	all.MustRegister(calls.ended, calls.seconds, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return all, calls
}

func (m *callMetrics) count(method string, code codes.Code, standing bool, took time.Duration) {
	method = method[strings.LastIndexByte(method, '.')+1:]
	if m.ended.WithLabelValues(method, code.String()).Inc(); !standing {
		m.seconds.WithLabelValues(method).Observe(took.Seconds())
	}
}

// gauges reads the server's state for each scrape.
type gauges struct{ *Server }

func (gauges) Describe(chan<- *prometheus.Desc) {}

func (s gauges) Collect(out chan<- prometheus.Metric) {
	send := func(kind prometheus.ValueType, name, help string, value int64, labels prometheus.Labels) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc(metricsPrefix+name, help, nil, labels), kind, float64(value))
	}
	load := s.grpc.gate.Load()
	send(prometheus.GaugeValue, "connections", "Open connections.", int64(load.Connections), nil)
	send(prometheus.GaugeValue, "calls_open", "Calls under way, with those that wait for news.", int64(load.Open), nil)
	send(prometheus.GaugeValue, "calls_working", "Calls that have a turn.", int64(load.Working), nil)
	send(prometheus.GaugeValue, "calls_waiting", "Calls that wait behind others of their user.", int64(load.Waiting), nil)
	send(prometheus.CounterValue, "received_bytes_total", "Bytes from clients, on the wire.", load.Received, nil)
	send(prometheus.CounterValue, "sent_bytes_total", "Bytes to clients, on the wire.", load.Sent, nil)
	// A scrape must not hang with the store.
	healthy := int64(0)
	if s.healthy() {
		healthy = 1
	}
	if send(prometheus.GaugeValue, "healthy", "1 while the server accepts clients and its store works.", healthy, nil); healthy == 0 {
		return
	}
	d, err := s.registry.book.Recent()
	if err != nil {
		return
	}
	for _, entry := range d.Volumes() {
		labels := prometheus.Labels{"volume": entry.Name}
		send(prometheus.GaugeValue, "volume_quota_bytes", "The volume's quota, or 0 for none.", entry.Quota, labels)
		if v, err := s.registry.open(entry); err == nil {
			head, _ := v.Head()
			send(prometheus.GaugeValue, "volume_sequence", "The number of the volume's last log entry.", int64(head.Seq), labels)
			if used, err := v.Blocks.Usage(); err == nil {
				send(prometheus.GaugeValue, "volume_used_bytes", "What counts against the volume's quota.", used, labels)
			}
		}
	}
}

// A pulse says whether the server is fit to be sent clients.
type pulse struct {
	*health.Server
	// listening is false during a first import, and broken is true once the store takes no more writes.
	listening, broken atomic.Bool
	// running ends when the server starts to drain.
	running context.Context
	end     context.CancelFunc
}

func newPulse() *pulse {
	p := &pulse{Server: health.NewServer()}
	p.running, p.end = context.WithCancel(context.Background())
	p.SetServingStatus("", healthpb.HealthCheckResponse_NOT_SERVING)
	return p
}

func (p *pulse) Shutdown() {
	p.Server.Shutdown()
	p.end()
}

// Watch ends with NOT_SERVING when the server drains, so that a stop can wait until that is sent.
func (p *pulse) Watch(request *healthpb.HealthCheckRequest, stream healthpb.Health_WatchServer) error {
	ctx, cancel := context.WithCancel(stream.Context())
	defer cancel()
	defer context.AfterFunc(p.running, cancel)()
	if err := p.Server.Watch(request, healthWatch{stream, ctx}); p.running.Err() == nil {
		return err
	}
	_ = stream.Send(&healthpb.HealthCheckResponse{Status: healthpb.HealthCheckResponse_NOT_SERVING})
	return status.Error(codes.Unavailable, errStopping.Error())
}

// A healthWatch is a stream with a shorter life.
type healthWatch struct {
	healthpb.Health_WatchServer
	ctx context.Context
}

func (w healthWatch) Context() context.Context { return w.ctx }

func (s *Server) healthy() bool {
	return s.health.listening.Load() && !s.health.broken.Load() && !s.grpc.stopping.Load() && s.registry.book.Age() < 5*accounts.Trust
}

func (s *Server) noteHealth() {
	state := healthpb.HealthCheckResponse_NOT_SERVING
	if s.healthy() {
		state = healthpb.HealthCheckResponse_SERVING
	}
	s.health.SetServingStatus("", state)
}

func (s *Server) reportHealth(ctx context.Context) {
	// A disk that hangs in a sync must not hold up the reports.
	s.workers.Go(func() {
		every(ctx, 5*accounts.Trust, func() {
			err := s.registry.store.Sync()
			if was := s.health.broken.Swap(err != nil); err != nil && !was {
				s.logger.Error("the store takes no writes", "error", err)
			}
		})
	})
	every(ctx, accounts.Trust, s.noteHealth)
}

func every(ctx context.Context, pause time.Duration, do func()) {
	tick := time.NewTicker(pause)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
			do()
		}
	}
}

// Monitor answers Prometheus at /metrics, and probes at /healthz and by gRPC's
// health service, which needs HTTP/2. It asks for no key, and shows the names of volumes.
func (s *Server) Monitor() http.Handler {
	probes := grpc.NewServer(grpc.MaxRecvMsgSize(rule{standing: true}.largestRequest()))
	healthpb.RegisterHealthServer(probes, s.health)
	mux := http.NewServeMux()
	mux.Handle("POST /"+healthpb.Health_ServiceDesc.ServiceName+"/", probes)
	mux.Handle("GET /metrics", promhttp.HandlerFor(s.metrics, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if !s.healthy() {
			http.Error(w, "not serving", http.StatusServiceUnavailable)
			return
		}
		_, _ = w.Write([]byte("serving\n"))
	})
	return mux
}
