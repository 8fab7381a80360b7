package peers

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/venus/internal/peers/routing"
)

const (
	// A child may take grace, and leeway times what its links should need.
	grace  = 2 * time.Second
	leeway = 4
	// hopGrace more for each hop lets a relay give up on its child before it is given up on.
	hopGrace = time.Second
	// trickle is more than a connection's own chatter during the grace.
	trickle = 4 << 10
)

// A call is one request to a child. It fails only if the child is at fault.
type call struct {
	group   *Group
	child   acquaintance
	hop     routing.Hop
	refs    []content.Ref
	request *pb.Search
}

func (c call) test(ctx context.Context, tell func(holder routing.ID, held []int)) error {
	return c.watched(ctx, int64(len(c.request.Wants)), func(ctx context.Context) error {
		stream, err := c.child.client.Test(ctx, c.request)
		for err == nil {
			var message *pb.Holding
			if message, err = stream.Recv(); err != nil {
				break
			}
			holder := routing.ID(message.Node)
			if (routing.Route{c.hop}).PathTo(holder) == nil {
				return wire.ErrMalformed
			}
			var held []int
			for _, place := range message.Blocks {
				if held = append(held, int(place)); int64(place) >= int64(len(c.refs)) || len(held) > len(c.refs) {
					return wire.ErrMalformed
				}
			}
			tell(holder, held)
		}
		return err
	})
}

func (c call) fetch(ctx context.Context, take func(int, []byte)) error {
	return c.watched(ctx, sizeOf(c.refs), func(ctx context.Context) error {
		stream, err := c.child.client.Fetch(ctx, c.request)
		for left := len(c.refs); err == nil; {
			var message *pb.Found
			if message, err = stream.Recv(); err != nil {
				break
			}
			if left -= len(message.Blocks); left < 0 || len(message.Blocks) == 0 {
				return wire.ErrMalformed
			}
			err = decodeFound(message, c.refs, func(i int, block []byte) {
				c.child.contact.hit(len(block))
				take(i, block)
			})
		}
		return err
	})
}

func (c call) watched(ctx context.Context, bytes int64, do func(context.Context) error) error {
	c.group.asked.Add(bytes)
	defer c.group.asked.Add(-bytes)
	inner, giveUp := context.WithCancelCause(ctx)
	defer giveUp(nil)
	go c.watch(inner, bytes, giveUp)
	switch err := do(inner); {
	case errors.Is(err, io.EOF):
		return nil
	case isLie(err):
		return err
	case ctx.Err() != nil:
		return nil
	case inner.Err() != nil:
		return context.Cause(inner)
	default:
		return err
	}
}

// watch gives up on a child that takes far longer than its links should. While
// the home is out of reach there is no better way, and any progress will do.
func (c call) watch(ctx context.Context, load int64, giveUp context.CancelCauseFunc) {
	worst, hops := c.hop.Worst()
	start, received := time.Now(), c.child.meter.Received()
	for wake.Sleep(ctx, grace/8) {
		// All that has been asked of any peer may have to pass the same bottleneck.
		load = max(load, c.group.asked.Load())
		if now := c.child.meter.Received(); now > received+trickle && !c.group.home.connected() {
			start, received = time.Now(), now
		}
		if time.Since(start) > grace+time.Duration(hops)*hopGrace+leeway*worst.Time(load) {
			giveUp(errStalled)
		}
	}
}
