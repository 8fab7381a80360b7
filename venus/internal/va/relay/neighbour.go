package relay

import (
	"context"
	"errors"
	"maps"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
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
	n.View.Lock()
	defer n.View.Unlock()
	return n.View.Mirror().Position(), nil
}

// Give sends the log after a position, and the pending work, as they grow. While
// both hosts reach the server, it sends nothing.
func (n Neighbour) Give(ctx context.Context, head volume.Position, offline bool, send func([]byte) error) error {
	sent, scene := map[volume.ID]bool{}, newScene(n.View)
	for ctx.Err() == nil {
		moved, changed := n.View.Moved.Next(), n.Link.Changed.Next()
		b, backlog, err := new(bundle), 0, error(nil)
		if n.Isolated() == nil && (offline || n.Offline()) {
			b, backlog, err = n.plan(head, sent, &scene)
		}
		if err != nil {
			return err
		} else if b.empty() {
			select {
			case <-moved:
			case <-changed:
			case <-ctx.Done():
			}
			wake.Sleep(ctx, gather+time.Duration(backlog)*time.Microsecond)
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

// plan seals the operations of the bundle that it makes, and counts it as sent.
func (n Neighbour) plan(head volume.Position, sent map[volume.ID]bool, scene *scene) (b *bundle, backlog int, err error) {
	n.View.Lock()
	defer n.View.Unlock()
	queue := n.View.Queue()
	b = &bundle{at: n.View.Mirror().Position()}
	defer scene.sent(b)
	if more := addSteps(n.View, b, head); more {
		return b, 0, nil
	}
	maps.DeleteFunc(sent, func(op volume.ID, _ bool) bool { return queue.Find(op) == nil })
	var entries []*outbox.Entry
	for e := range queue.All() {
		if len(entries) < bundleOps && !sent[e.Op.ID] && travels(e, n.Follower.Hold.Held()) {
			entries, b.ops, sent[e.Op.ID] = append(entries, e), append(b.ops, carried{op: e.Op, path: e.Path}), true
		}
	}
	if err = queue.Seal(entries); err == nil {
		err = scene.describe(b)
	}
	return b, queue.Len(), err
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
				r.View.Arrivals.RLock()
				defer r.View.Arrivals.RUnlock()
				r.View.Lock()
				defer r.View.Unlock()
				_, err := r.adopt([]*bundle{b}, false)
				return err
			})
			if !done && !wake.Sleep(ctx, gather) {
				err = context.Cause(ctx)
			}
		}
		return err
	}
}
