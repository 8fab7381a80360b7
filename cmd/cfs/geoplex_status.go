package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"

	"github.com/caravanfs/caravanfs/internal/cli"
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
		Site: reply.Site, Checksums: int(reply.Checksums), Protected: reply.LagBytes == 0, LagBytes: reply.LagBytes, LagSeconds: reply.LagSeconds,
		Problem: reply.Problem, LogBytes: reply.LogBytes, HeldBytes: reply.HeldBytes, SentBytes: reply.SentBytes, ReceivedBytes: reply.ReceivedBytes,
	}
	for _, site := range reply.Sites {
		one := geoplexSite{site.Name, site.Address, strings.ToLower(strings.TrimPrefix(site.State.String(), "STATE_")), site.Problem, nil, site.Recoveries}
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
		return strings.TrimSuffix(fmt.Sprintf("%s is not protected yet, the oldest for %s: %s", size(s.LagBytes), wholeSeconds(s.LagSeconds), s.Problem), ": ")
	}
	for _, site := range s.Sites {
		if site.State != "up" {
			return fmt.Sprintf("everything has been sent, but %s is %s", site.Name, site.State)
		}
	}
	return "everything is protected"
}

func (s geoplexStatus) print(t *target) {
	rows, spare := [][]string{{"SITE", "ADDRESS", "STATE"}}, s.Checksums
	for _, site := range s.Sites {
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
		rows = append(rows, []string{site.Name, site.Address, strings.TrimSuffix(state+": "+site.Problem, ": ")})
	}
	t.columns(rows)
	t.printf("\nThe geoplex is made to survive the loss of %s", count(s.Checksums, "site"))
	if spare < s.Checksums {
		t.printf(", and for now of %d more", max(spare, 0))
	}
	t.printf(".\n%s has %s, and %s.\n", cli.Safe(s.Site), size(s.LogBytes), cli.Safe(s.lag()))
	if s.HeldBytes > 0 {
		t.printf("%s that collection has freed stays on its disk until it is reused or erased.\n", size(s.HeldBytes))
	}
}

// receiveLast shows each message of a stream as progress, and returns the last, also with an error.
func receiveLast[T any](cmd *cobra.Command, stream grpc.ServerStreamingClient[T], err error, line func(*T) string) (last *T, _ error) {
	progress := cli.NewProgress(cmd.ErrOrStderr())
	defer progress.Done()
	for err == nil {
		var message *T
		if message, err = stream.Recv(); err == nil {
			last = message
			progress.Update(line(last))
		}
	}
	if errors.Is(err, io.EOF) && last != nil {
		err = nil
	}
	return last, err
}

func geoplexStatusCommand() *cobra.Command {
	var (
		wait    bool
		timeout durationFlag
	)
	cmd := aboutServer(&cobra.Command{
		Use:     "status [--wait [--timeout DURATION]]",
		Short:   "Show each site, and how far this one's protection lags",
		Example: "  cfs sync && cfs geoplex status --wait --timeout 10m",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, t *serverTarget, _ []string) error {
		ctx, cancel := context.WithCancel(cmd.Context())
		defer cancel()
		if timeout > 0 {
			defer time.AfterFunc(time.Duration(timeout), cancel).Stop()
		}
		stream, err := pb.NewGeoplexClient(t.conn).GeoplexStatus(ctx, &pb.GeoplexStatusRequest{Wait: wait})
		last, err := receiveLast(cmd, stream, err, func(reply *pb.GeoplexStatusReply) string { return "Waiting: " + newGeoplexStatus(reply).lag() })
		if err != nil && ctx.Err() != nil && cmd.Context().Err() == nil {
			why := "the server has not answered"
			if last != nil {
				why = newGeoplexStatus(last).lag()
			}
			return fmt.Errorf("after %s, %s", time.Duration(timeout), why)
		} else if err != nil {
			return err
		}
		status := newGeoplexStatus(last)
		return report(t.target, status, func() { status.print(t.target) })
	})
	cmd.Flags().BoolVar(&wait, "wait", false, "first wait until all that the server has acknowledged is protected")
	cmd.Flags().Var(&timeout, "timeout", "give up after `DURATION` (default: never)")
	return cmd
}

type scrubCounts struct {
	Read     int64 `json:"read"`
	Damaged  int64 `json:"damaged"`
	Repaired int64 `json:"repaired"`
}

func geoplexScrubCommand() *cobra.Command {
	return aboutServer(&cobra.Command{
		Use:   "scrub",
		Short: "Verify and repair a site's blocks, and the checksums that it keeps",
		Long: `Verify and repair a site's blocks, and the checksums that it keeps for the others.

Run it for each site to cover the geoplex. A server also does it once a week.`,
		Example: "  cfs geoplex scrub --server oslo.example",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, t *serverTarget, _ []string) error {
		stream, err := pb.NewGeoplexClient(t.conn).Scrub(cmd.Context(), new(pb.ScrubRequest))
		last, err := receiveLast(cmd, stream, err, func(reply *pb.ScrubReply) string {
			return "Scrubbing: " + count(int(reply.Data.GetRead()+reply.Checksums.GetRead()), "block")
		})
		if err != nil {
			return err
		}
		of := func(c *pb.ScrubCounts) scrubCounts { return scrubCounts{c.GetRead(), c.GetDamaged(), c.GetRepaired()} }
		data, sums := of(last.Data), of(last.Checksums)
		if err := report(t.target, map[string]scrubCounts{"data": data, "checksums": sums}, func() {
			t.printf("%s: %d damaged, %d repaired.\n", count(int(data.Read), "data block"), data.Damaged, data.Repaired)
			t.printf("%s: %d damaged, %d repaired.\n", count(int(sums.Read), "checksum block"), sums.Damaged, sums.Repaired)
		}); err != nil || last.Problem == "" && data.Damaged+sums.Damaged == data.Repaired+sums.Repaired {
			return err
		}
		return fmt.Errorf("the scrub is incomplete: %s", cmp.Or(last.Problem, "run it again"))
	})
}
