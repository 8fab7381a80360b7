package syncer

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caravanfs/caravanfs/internal/net/remote"
)

// A greeter is a home that only says hello.
type greeter struct{ remote.Home }

func (*greeter) Hello(context.Context) (remote.Greeting, error) { return remote.Greeting{}, nil }
func (*greeter) Close() error                                   { return nil }

func TestProbeOutlastsAnEarlierAttemptThatConnectsAndIsLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v := &Syncer{Link: remote.NewLink(func(context.Context, time.Duration) (remote.Home, error) {
			time.Sleep(time.Second)
			return new(greeter), nil
		})}
		ctx, stop := context.WithCancel(t.Context())
		var running sync.WaitGroup
		defer running.Wait()
		defer stop()
		first := true
		running.Go(func() {
			v.Link.Run(ctx, func(ctx context.Context, _ remote.Home, ready func()) error {
				if ready(); !first {
					<-ctx.Done()
				}
				first = false
				return remote.ErrOffline
			})
		})
		synctest.Wait()
		if err := v.Probe(ctx); err != nil {
			t.Fatal(err)
		}
	})
}
