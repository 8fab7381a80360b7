package crowd

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

const (
	// BatchFiles is how many files of TinyFile bytes go into one folder and one commit.
	BatchFiles = 1000
	TinyFile   = 32
)

// rate has each client repeat a step for a while, and returns the steps done in a second.
func (c *Crowd) rate(ctx context.Context, period time.Duration, step func(context.Context, *client) error) (float64, error) {
	var (
		done  atomic.Int64
		start = time.Now()
	)
	group, ctx := errgroup.WithContext(ctx)
	for _, one := range c.clients {
		group.Go(func() (err error) {
			for first := true; err == nil && (first || time.Since(start) < period); first = false {
				err = step(ctx, one)
				done.Add(1)
			}
			return err
		})
	}
	err := group.Wait()
	return float64(done.Load()) / time.Since(start).Seconds(), err
}

// A Stock is files that a crowd of one volume has written.
type Stock struct {
	mu    sync.Mutex
	files []file
}

func (s *Stock) add(files []file, err error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.files = append(s.files, files...)
	return err
}

// Len counts the files.
func (s *Stock) Len() int { return len(s.files) }

func (s *Stock) pick() file { return s.files[rand.IntN(len(s.files))] }

// Commits returns how many small files are written in a second, each by an upload and a commit of its own.
func (c *Crowd) Commits(ctx context.Context, period time.Duration, written *Stock) (float64, error) {
	return c.rate(ctx, period, func(ctx context.Context, one *client) error {
		return written.add(one.write(ctx, volume.Root, []string{one.origin.Next().String()}, fileSize))
	})
}

// Batches returns how many tiny files are written in a second, a folder at a time.
func (c *Crowd) Batches(ctx context.Context, period time.Duration, written *Stock) (float64, error) {
	names := make([]string, BatchFiles)
	for i := range names {
		names[i] = fmt.Sprintf("file-number-%04d.txt", i)
	}
	batches, err := c.rate(ctx, period, func(ctx context.Context, one *client) error {
		folder := one.creation(volume.Link{Dir: volume.Root, Name: one.origin.Next().String()}, volume.Values{Kind: volume.Dir})
		return written.add(one.write(ctx, folder.Node, names, TinyFile, folder))
	})
	return batches * BatchFiles, err
}

// LookUps returns how many of the files are found by name in a second, one to a call.
func (c *Crowd) LookUps(ctx context.Context, period time.Duration, among *Stock) (float64, error) {
	head, err := c.clients[0].head(ctx)
	if err != nil {
		return 0, err
	}
	return c.rate(ctx, period, func(ctx context.Context, one *client) error { return one.lookUp(ctx, head.Seq, among.pick()) })
}

// Fetches returns how many of the files are fetched in a second, one to a call.
func (c *Crowd) Fetches(ctx context.Context, period time.Duration, among *Stock) (float64, error) {
	return c.rate(ctx, period, func(ctx context.Context, one *client) error { return one.fetch(ctx, among.pick().ref) })
}
