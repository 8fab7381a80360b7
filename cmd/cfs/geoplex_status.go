package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/rpc/pb"
)

type geoplexStatus struct {
	Site          string        `json:"site"`
	Checksums     int           `json:"checksums"`
	Protected     bool          `json:"protected"`
	LagBytes      int64         `json:"lag_bytes"`
	LagSeconds    float64       `json:"lag_seconds"`
	Problem       string        `json:"problem,omitempty"`
	LogBytes      int64         `json:"log_bytes"`
	HeldBytes     int64         `json:"held_bytes"`
	SentBytes     int64         `json:"sent_bytes"`
	ReceivedBytes int64         `json:"received_bytes"`
	Sites         []geoplexSite `json:"sites"`
}

type geoplexSite struct {
	Name          string   `json:"name"`
	Address       string   `json:"address"`
	State         string   `json:"state"`
	Problem       string   `json:"problem,omitempty"`
	SilentSeconds *float64 `json:"silent_seconds"`
	Recoveries    uint64   `json:"recoveries"`
}

func newGeoplexStatus(reply *pb.GeoplexStatusReply) geoplexStatus {
	s := geoplexStatus{
		Site: reply.Site, Checksums: int(reply.Checksums), Problem: reply.Problem,
		Protected: reply.LagBytes == 0, LagBytes: reply.LagBytes, LagSeconds: reply.LagSeconds,
		LogBytes: reply.LogBytes, HeldBytes: reply.HeldBytes,
		SentBytes: reply.SentBytes, ReceivedBytes: reply.ReceivedBytes,
	}
	for _, site := range reply.Sites {
		state := strings.ToLower(strings.TrimPrefix(site.State.String(), "STATE_"))
		one := geoplexSite{site.Name, site.Address, state, site.Problem, nil, site.Recoveries}
		if site.SilentSeconds >= 0 {
			one.SilentSeconds = &site.SilentSeconds
		}
		s.Sites, s.Protected = append(s.Sites, one), s.Protected && site.State == pb.GeoplexSite_STATE_UP
	}
	return s
}

func wholeSeconds(seconds float64) time.Duration {
	return time.Duration(seconds * float64(time.Second)).Round(time.Second)
}

// lag says what is not protected yet, and why.
func (s geoplexStatus) lag() string {
	if s.LagBytes > 0 {
		return strings.TrimSuffix(fmt.Sprintf("%s is not protected yet, the oldest for %s: %s",
			size(s.LagBytes), wholeSeconds(s.LagSeconds), s.Problem), ": ")
	}
	for _, site := range s.Sites {
		if site.State != "up" {
			return fmt.Sprintf("everything has been sent, but %s is %s", site.Name, site.State)
		}
	}
	return "everything is protected"
}

func (t *target) describeGeoplex(s geoplexStatus) {
	spare := s.Checksums
	t.table("SITE\tADDRESS\tSTATE", each(s.Sites, func(site geoplexSite) row {
		state := site.State
		if site.Problem != "" && site.SilentSeconds != nil {
			state += " for " + wholeSeconds(*site.SilentSeconds).String()
		}
		if site.State != "up" {
			spare--
		}
		if site.Name == s.Site {
			state += " (this one)"
		}
		return row{site.Name, site.Address, strings.TrimSuffix(state+": "+site.Problem, ": ")}
	}))
	t.printf("\nThe geoplex is made to survive the loss of %s", count(s.Checksums, "site"))
	if spare < s.Checksums {
		t.printf(", and for now of %d more", max(spare, 0))
	}
	t.printf(".\n%s has %s, and %s.\n", s.Site, size(s.LogBytes), s.lag())
	if s.HeldBytes > 0 {
		t.printf("%s that collection has freed stays on its disk until it is reused or erased.\n", size(s.HeldBytes))
	}
}

func geoplexStatusCommand() *cobra.Command {
	var (
		wait    bool
		timeout durationFlag
	)
	t := aboutServer(&cobra.Command{
		Use:     "status [--wait [--timeout DURATION]]",
		Short:   "Show each site, and how far this one's protection lags",
		Example: "  cfs sync && cfs geoplex status --wait --timeout 10m",
		Args:    cobra.NoArgs,
	})
	t.Flags().BoolVar(&wait, "wait", false, "first wait until all that the server has acknowledged is protected")
	t.Flags().Var(&timeout, "timeout", "give up after `DURATION` (default: never)")
	return reports(t, func() (last geoplexStatus, _ error) {
		ctx, cancel := context.WithCancel(t.ctx)
		defer cancel()
		if timeout > 0 {
			defer time.AfterFunc(time.Duration(timeout), cancel).Stop()
		}
		why := "the server has not answered"
		stream, err := pb.NewGeoplexClient(t.conn).GeoplexStatus(ctx, &pb.GeoplexStatusRequest{Wait: wait})
		err = receive(stream, err, func(reply *pb.GeoplexStatusReply) {
			last = newGeoplexStatus(reply)
			why = last.lag()
			t.progress.Update("Waiting: " + why)
		})
		if err != nil && ctx.Err() != nil && t.ctx.Err() == nil {
			err = fmt.Errorf("after %s, %s", time.Duration(timeout), why)
		}
		return last, err
	}, t.describeGeoplex)
}

type scrubCounts struct {
	Read     int64 `json:"read"`
	Damaged  int64 `json:"damaged"`
	Repaired int64 `json:"repaired"`
}

func scrubCountsOf(c *pb.ScrubCounts) scrubCounts {
	return scrubCounts{c.GetRead(), c.GetDamaged(), c.GetRepaired()}
}

func geoplexScrubCommand() *cobra.Command {
	type scrub struct {
		Sums scrubCounts `json:"checksums"`
		Data scrubCounts `json:"data"`
	}
	t := aboutServer(&cobra.Command{
		Use:   "scrub",
		Short: "Verify and repair a site's blocks, and the checksums that it keeps",
		Long: `Verify and repair a site's blocks, and the checksums that it keeps for the others.

Run it for each site to cover the geoplex. A server also does it once a week.`,
		Example: "  cfs geoplex scrub --server oslo.example",
		Args:    cobra.NoArgs,
	})
	return reports(t, func() (s scrub, _ error) {
		var problem string
		stream, err := pb.NewGeoplexClient(t.conn).Scrub(t.ctx, new(pb.ScrubRequest))
		err = receive(stream, err, func(reply *pb.ScrubReply) {
			s, problem = scrub{scrubCountsOf(reply.Checksums), scrubCountsOf(reply.Data)}, reply.Problem
			t.progress.Update("Scrubbing: " + count(s.Data.Read+s.Sums.Read, "block"))
		})
		if err == nil && (problem != "" || s.Data.Damaged+s.Sums.Damaged != s.Data.Repaired+s.Sums.Repaired) {
			err = shortfallf("the scrub is incomplete: %s", cmp.Or(problem, "run it again"))
		}
		return s, err
	}, func(s scrub) {
		t.printf("%s: %d damaged, %d repaired.\n", count(s.Data.Read, "data block"), s.Data.Damaged, s.Data.Repaired)
		t.printf("%s: %d damaged, %d repaired.\n",
			count(s.Sums.Read, "checksum block"), s.Sums.Damaged, s.Sums.Repaired)
	})
}
