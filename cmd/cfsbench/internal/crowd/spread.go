package crowd

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// fileSize is that of the files that are written one at a time.
const fileSize = 4 << 10

// A Spread is a run of new files, written by the clients of one volume in turn.
type Spread struct {
	Changes int
	// Every is the time from one to the next, however long the last has taken.
	Every time.Duration
	// Fetch has each client fetch and verify the content too.
	Fetch bool
}

type spreading struct {
	Spread
	start time.Time
	// awaited counts for each change the clients that have yet to get it.
	awaited []atomic.Int32
	delays  []time.Duration
}

func (s *spreading) due(change int) time.Time { return s.start.Add(time.Duration(change) * s.Every) }

// Spread returns, shortest first, the times from when each change was due until
// the last client had it. It calls ready once all follow the log.
func (c *Crowd) Spread(ctx context.Context, plan Spread, ready func()) ([]time.Duration, error) {
	const patience = 5 * time.Minute
	ctx, cancel := context.WithTimeoutCause(ctx, time.Duration(plan.Changes)*plan.Every+patience, errors.New("some changes never arrived"))
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	var attending errgroup.Group
	attending.SetLimit(atOnce)
	logs := make([]pb.Volumes_FollowClient, len(c.clients))
	for i, one := range c.clients {
		attending.Go(func() (err error) {
			logs[i], err = one.attend(ctx)
			return err
		})
	}
	if err := attending.Wait(); err != nil {
		return nil, err
	}
	ready()
	s := &spreading{plan, time.Now(), make([]atomic.Int32, plan.Changes), make([]time.Duration, plan.Changes)}
	for i := range s.awaited {
		s.awaited[i].Store(int32(len(c.clients)))
	}
	for i, one := range c.clients {
		group.Go(func() error { return s.follow(ctx, one, logs[i]) })
	}
	for change := 0; change < plan.Changes && ctx.Err() == nil; change++ {
		time.Sleep(time.Until(s.due(change)))
		group.Go(func() error {
			_, err := c.clients[change%len(c.clients)].write(ctx, volume.Root, []string{strconv.Itoa(change)}, fileSize)
			return err
		})
	}
	err := group.Wait()
	slices.Sort(s.delays)
	return s.delays, err
}

// follow returns once a client has had each change, and none twice.
func (s *spreading) follow(ctx context.Context, c *client, log pb.Volumes_FollowClient) error {
	seen := make([]bool, s.Changes)
	for left := s.Changes; left > 0; {
		files, err := nextFiles(log)
		if err != nil {
			return err
		}
		for _, n := range files {
			change, err := strconv.Atoi(n.Links[0].Name)
			if err != nil || change < 0 || change >= s.Changes || seen[change] {
				return fmt.Errorf("the log has the file %q, which is not expected", n.Links[0].Name)
			} else if s.Fetch {
				if err := c.fetch(ctx, n.Content); err != nil {
					return err
				}
			}
			if seen[change], left = true, left-1; s.awaited[change].Add(-1) == 0 {
				s.delays[change] = time.Since(s.due(change))
			}
		}
	}
	return nil
}

func nextFiles(log pb.Volumes_FollowClient) ([]*volume.Node, error) {
	entry, err := log.Recv()
	if err != nil || len(entry.Results) == 0 {
		return nil, err
	}
	nodes, err := volume.DecodePlaced(entry.Nodes)
	return slices.DeleteFunc(nodes, func(n *volume.Node) bool { return n.Kind != volume.File }), err
}
