package relay

import (
	"context"
	"errors"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// gather lets work be cancelled for a moment, since none can be once it has left.
const gather = 200 * time.Millisecond

var errHeld = errors.New("this host stays where it is in the log")

// A Neighbour passes the same bundles straight between one user's hosts, and no content with them.
type Neighbour struct{ Options }

// Offline reports whether this host has failed to reach the server.
func (n Neighbour) Offline() bool { return n.Link.State().Problem != nil }

// Position is where the host stands, unless it may take no work just now.
func (n Neighbour) Position() (volume.Position, error) {
	if why := n.Isolated(); why != nil {
		return volume.Position{}, why
	} else if n.Follower.Hold.Held() {
		return volume.Position{}, errHeld
	}
	return n.View.Position(), nil
}

// Give sends the log after a position, and the pending work, as they grow. While
// both hosts reach the server, it sends nothing.
func (n Neighbour) Give(ctx context.Context, head volume.Position, offline bool, send func([]byte) error) error {
	given, scene := new(outbox.Cursor), newScene()
	for ctx.Err() == nil {
		moved, changed := n.View.Moved.Next(), n.Link.Changed.Next()
		b, err := new(bundle), error(nil)
		if n.Isolated() == nil && (offline || n.Offline()) {
			err = n.View.With(func(tx *view.Tx) error { return n.plan(tx, b, head, given, &scene) })
		}
		if err != nil {
			return err
		} else if b.empty() {
			select {
			case <-moved:
			case <-changed:
			case <-ctx.Done():
			}
			wake.Sleep(ctx, gather)
			continue
		}
		// The seal must outlast a power cut, or work that another host has could be cancelled here.
		if err := errors.Join(n.Store.Sync(), context.Cause(ctx)); err != nil {
			return err
		} else if err := send(b.encode()); err != nil {
			return err
		}
		if len(b.steps) > 0 {
			head = b.steps[len(b.steps)-1].Position()
		}
	}
	return context.Cause(ctx)
}

// plan fills a bundle, seals its operations, and counts it as sent.
func (n Neighbour) plan(tx *view.Tx, b *bundle, head volume.Position, given *outbox.Cursor, scene *scene) error {
	b.at = tx.Mirror().Position()
	defer scene.sent(tx, b)
	if more := addSteps(tx, b, head); more {
		return nil
	}
	entries, err := n.View.Outbox.ForPeer(given, bundleOps, n.Follower.Hold.Held())
	if err != nil {
		return err
	}
	for _, e := range entries {
		b.ops = append(b.ops, carried{op: e.Op(), path: e.Path()})
	}
	b.ties = n.View.Outbox.Ties(entries)
	return scene.describe(tx, b)
}

// Taker returns the function that takes one neighbour's bundles, in order.
func (n Neighbour) Taker() func(context.Context, []byte) error {
	r := &receiver{Options: n.Options}
	return func(ctx context.Context, data []byte) error {
		b, err := decodeBundle(data)
		for done := false; err == nil && !done; {
			if _, err = n.Position(); err != nil {
				break
			}
			done, err = n.Follower.Meanwhile(func() error {
				if err := r.advance([]*bundle{b}); err != nil {
					return err
				}
				return r.View.Receive(func(tx *view.Tx) error {
					_, err := r.adopt(tx, []*bundle{b}, false)
					return err
				})
			})
			if !done && !wake.Sleep(ctx, gather) {
				err = context.Cause(ctx)
			}
		}
		return err
	}
}
