package jobs

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/crowd"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
	"github.com/caravanfs/caravanfs/rpc"
)

func scaleJobs(scale Scale) []Job {
	const fetching, greedy, deaf = "embedded, all fetch it", "embedded, beside a greedy user", "embedded, beside one who never reads"
	embedded := lab.Embedded.Name
	at := func(perSecond int) crowd.Spread {
		every := time.Second / time.Duration(perSecond)
		return crowd.Spread{Changes: max(1, int(2*scale.Period/every)), Every: every}
	}
	fetched := at(5)
	fetched.Fetch = true
	return []Job{{
		Name: "crowd", Title: fmt.Sprintf("New files reach %d clients of one volume: 20 a second, or 5 if all fetch them", scale.Clients), Treeless: true,
		Arms: []Arm{
			loaded("", lab.Embedded, spread(scale.Clients, at(20))),
			loaded(fetching, lab.Embedded, spread(scale.Clients, fetched)),
			loaded(greedy, lab.Embedded, besideHog(crowd.ForProcessors, spread(scale.Clients, at(20)))),
			loaded(deaf, lab.Embedded, besideHog(crowd.ForMemory, spread(scale.Clients, at(20)))),
			loaded("", lab.Shared, spread(scale.Clients, at(20))),
		},
		Targets: []report.Target{
			atMost(embedded, report.SlowDelay, 1), atMost(embedded, report.ServerMemory, 1000*megabyte),
			atMost(greedy, report.SlowDelay, 1), atMost(deaf, report.ServerMemory, 1000*megabyte),
		},
	}, {
		Name: "crowd-large", Title: fmt.Sprintf("A new file every two seconds reaches %d clients of one volume", 20*scale.Clients), Treeless: true, Long: true,
		Arms: []Arm{loaded("", lab.Embedded, spread(20*scale.Clients, crowd.Spread{Changes: 10, Every: 2 * time.Second}))},
	}, {
		Name: "operations", Title: "What one server does in a second, flat out", Treeless: true,
		Arms: []Arm{loaded("", lab.Embedded, operations(scale.Period)), loaded("", lab.Shared, operations(scale.Period))},
	}}
}

// A load is what clients without mounts do to a session's server.
type load func(context.Context, *lab.Session, crowd.Server) error

func loaded(label string, store lab.System, do load) Arm {
	return Arm{Label: label, System: store, work: func(l *lab.Lab, _ lab.Setup) (func(*lab.Session) error, error) {
		return func(s *lab.Session) error {
			key, err := rpc.LoadKey(s.Server().Key)
			if err != nil {
				return err
			}
			return do(l.Cluster.Lifetime(), s, crowd.Server{Address: s.Server().Addr, Admin: key})
		}, nil
	}}
}

func besideHog(greed crowd.Greed, do load) load {
	return func(ctx context.Context, s *lab.Session, server crowd.Server) error {
		stop, err := server.Hog(ctx, greed)
		if err != nil {
			return err
		}
		defer stop()
		err = do(ctx, s, server)
		// The processor's time has gone to the hog.
		delete(s.Sample, report.DeliveryTime)
		return err
	}
}

func spread(clients int, plan crowd.Spread) load {
	return func(ctx context.Context, s *lab.Session, server crowd.Server) error {
		c, err := server.Gather(ctx, clients, 1)
		if err != nil {
			return err
		}
		defer c.Close()
		var (
			before    time.Duration
			errBefore error
		)
		delays, err := c.Spread(ctx, plan, func() { before, errBefore = s.Server().ProcessorTime() })
		if err != nil {
			return err
		}
		after, errAfter := s.Server().ProcessorTime()
		memory, errMemory := s.Server().PeakMemory()
		s.Sample[report.UsualDelay], s.Sample[report.SlowDelay] = percentile(delays, 50), percentile(delays, 99)
		s.Sample[report.DeliveryTime], s.Sample[report.ServerMemory] = (after-before).Seconds()/float64(clients*plan.Changes), float64(memory)
		return errors.Join(errBefore, errAfter, errMemory)
	}
}

// percentile takes the nearest rank of times that are sorted, in seconds.
func percentile(times []time.Duration, percent float64) float64 {
	return times[int(math.Ceil(percent*float64(len(times))/100))-1].Seconds()
}

func operations(period time.Duration) load {
	const clients, volumes, importers = 64, 16, 2
	return func(ctx context.Context, s *lab.Session, server crowd.Server) error {
		type step struct {
			metric report.Metric
			run    func(*crowd.Crowd, context.Context, time.Duration, *crowd.Stock) (float64, error)
		}
		measure := func(clients, volumes int, steps ...step) (files int, err error) {
			c, err := server.Gather(ctx, clients, volumes)
			if err != nil {
				return 0, err
			}
			defer c.Close()
			var stock crowd.Stock
			for i := 0; i < len(steps) && err == nil; i++ {
				s.Sample[steps[i].metric], err = steps[i].run(c, ctx, period, &stock)
			}
			return stock.Len(), err
		}
		empty, err := s.Stored()
		if err != nil {
			return err
		}
		files, err := measure(importers, 1, step{report.BatchRate, (*crowd.Crowd).Batches})
		if err != nil {
			return err
		}
		full, err := s.Stored()
		if s.Sample[report.FileBytes] = float64(full-empty) / float64(files); err != nil {
			return err
		}
		if _, err := measure(clients, 1, step{report.CommitRate, (*crowd.Crowd).Commits}, step{report.LookUpRate, (*crowd.Crowd).LookUps}, step{report.FetchRate, (*crowd.Crowd).Fetches}); err != nil {
			return err
		}
		_, err = measure(clients, volumes, step{report.SpreadCommitRate, (*crowd.Crowd).Commits})
		return err
	}
}
