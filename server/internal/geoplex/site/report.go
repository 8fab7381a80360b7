package site

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/protocol"
)

// reportEvery is how often a long call says how it is going.
const reportEvery = 500 * time.Millisecond

func words(err error) string {
	if err == nil {
		return ""
	}
	return strings.ToValidUTF8(err.Error(), "?")
}

// status counts the sites that have not been heard since a time as out of reach.
func (s *Site) status(since time.Time) *pb.GeoplexStatusReply {
	age, _ := s.pace.look()
	reply := &pb.GeoplexStatusReply{
		Site: s.file.Name(), Checksums: uint32(s.file.Layout.Checksums), LagBytes: s.shipper.Lag(), LagSeconds: age.Seconds(),
		LogBytes: s.Log().Usage().Disk, HeldBytes: s.shipper.Held(), SentBytes: s.client.Meter.Sent(), ReceivedBytes: s.client.Meter.Received(),
	}
	s.pace.with(func() { reply.Problem = words(s.pace.problem) })
	for site, standing := range s.node.Standings() {
		one := &pb.GeoplexSite{Name: s.file.Members[site].Name, Address: s.address(site), Problem: words(standing.Err), SilentSeconds: -1, Recoveries: standing.Recoveries}
		if !standing.Heard.IsZero() {
			one.SilentSeconds = time.Since(standing.Heard).Seconds()
		}
		switch p := standing.Progress; {
		case standing.Err != nil || standing.Heard.Before(since):
			one.Problem = cmp.Or(one.Problem, "it does not answer")
		case p.Restoring:
			one.State = pb.GeoplexSite_STATE_RECOVERING
		case p.Rebuilding || p.Flawed:
			one.State = pb.GeoplexSite_STATE_REBUILDING
		default:
			one.State = pb.GeoplexSite_STATE_UP
		}
		reply.Sites = append(reply.Sites, one)
	}
	return reply
}

// Status asks the other sites how they are, and sends the result. If it is to wait, it does so
// again until all that the log has now is protected, and every site has been heard to be up.
func (s *Site) Status(ctx context.Context, wait bool, send func(*pb.GeoplexStatusReply) error) error {
	goal, began := s.Log().Seq(), time.Now()
	if wait {
		defer s.pace.hurry()()
		// A call keeps its turn until its first reply.
		if err := send(s.status(time.Now().Add(-4 * heartbeat))); err != nil {
			return err
		}
	}
	for {
		for next := time.Now().Add(reportEvery); wait && s.shipper.Protected() < goal && time.Now().Before(next) && ctx.Err() == nil; {
			sleep(ctx, 10*time.Millisecond, nil)
		}
		protected := s.shipper.Protected() >= goal
		if err := s.ask(ctx); err != nil {
			return err
		}
		status := s.status(began)
		lacking := slices.ContainsFunc(status.Sites, func(site *pb.GeoplexSite) bool { return site.State != pb.GeoplexSite_STATE_UP })
		if err := send(status); err != nil || !wait || protected && !lacking {
			return err
		} else if protected {
			sleep(ctx, reportEvery, nil)
		}
	}
}

// Scrub verifies and repairs the site's blocks and its checksums, and sends the counts now and then, and at the end.
func (s *Site) Scrub(ctx context.Context, send func(*pb.ScrubReply) error) error {
	var sent time.Time
	return send(s.scrub(ctx, func(counts *pb.ScrubReply) {
		if time.Since(sent) > reportEvery {
			// A caller that has gone ends ctx.
			_, sent = send(counts), time.Now()
		}
	}))
}

func (s *Site) scrub(ctx context.Context, progress func(*pb.ScrubReply)) *pb.ScrubReply {
	var data, sums protocol.Tally
	counts := func() *pb.ScrubReply {
		return &pb.ScrubReply{
			Data:      &pb.ScrubCounts{Read: data.Read, Damaged: data.Damaged, Repaired: data.Repaired},
			Checksums: &pb.ScrubCounts{Read: sums.Read, Damaged: sums.Damaged, Repaired: sums.Repaired},
		}
	}
	addTo := func(total *protocol.Tally) func(protocol.Tally) {
		return func(more protocol.Tally) {
			if total.Add(more); progress != nil {
				progress(counts())
			}
		}
	}
	err := cmp.Or(s.node.ScrubData(ctx, addTo(&data)), s.node.ScrubSums(ctx, addTo(&sums)))
	s.logger.Info("geoplex scrubbed", "blocks", data.Read+sums.Read, "damaged", data.Damaged+sums.Damaged, "repaired", data.Repaired+sums.Repaired, "error", err)
	if ctx.Err() == nil {
		s.noteScrub()
	}
	reply := counts()
	reply.Problem = words(err)
	return reply
}

// Describe implements prometheus.Collector.
func (s *Site) Describe(chan<- *prometheus.Desc) {}

// Collect implements prometheus.Collector. It asks no other site.
func (s *Site) Collect(out chan<- prometheus.Metric) {
	send := func(kind prometheus.ValueType, name, help string, value float64, labels prometheus.Labels) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("caravanfs_geoplex_"+name, help, nil, labels), kind, value)
	}
	status := s.status(time.Now().Add(-12 * heartbeat))
	send(prometheus.GaugeValue, "lag_bytes", "What a recovery of this site would lack.", float64(status.LagBytes), nil)
	send(prometheus.GaugeValue, "lag_seconds", "The age of the oldest write that a recovery would lack.", status.LagSeconds, nil)
	send(prometheus.GaugeValue, "held_bytes", "What collection has freed, and the checksums still include.", float64(status.HeldBytes), nil)
	send(prometheus.CounterValue, "sent_bytes_total", "Bytes sent in this site's calls to others.", float64(status.SentBytes), nil)
	send(prometheus.CounterValue, "received_bytes_total", "Bytes received in this site's calls to others.", float64(status.ReceivedBytes), nil)
	for _, site := range status.Sites {
		up := 0.0
		if site.State == pb.GeoplexSite_STATE_UP {
			up = 1
		}
		send(prometheus.GaugeValue, "site_up", "1 while the site answers and has all its data and checksums.", up, prometheus.Labels{"site": site.Name})
	}
}
