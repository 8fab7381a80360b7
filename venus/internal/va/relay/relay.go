// Package relay lets a Virtual-A carry the work of a volume whose home is a
// server: the log's tail, pending operations, and content for both. A host
// adopts the others' operations as its own pending work, so whichever reaches
// the server first delivers them, and the server applies each once. Hosts that
// reach each other pass the same without a VA.
package relay

import (
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/follow"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// Options are the parts of a cache that a relay works with.
type Options struct {
	Store    kv.Store
	Cache    *cache.Cache
	View     *view.View
	Follower *follow.Follower
	Link     *remote.Link
	Dock     *dock.Dock
	// Isolated says why this host may exchange no work just now, if so.
	Isolated func() error
}

// A Relay is a dock's Role.
type Relay struct {
	Options
	following *following
	// These belong to one visit, whose steps take turns.
	sender   *sender
	receiver *receiver
}

// New returns the relay of a cache.
func New(o Options) (*Relay, error) {
	f, err := openFollowing(o)
	return &Relay{Options: o, following: f}, err
}

// Owed counts the operations that the VA has without all their content, and the bytes that it lacks.
func (c *Relay) Owed() va.Backlog { return c.following.backlog() }

// Admit implements dock.Role.
func (c *Relay) Admit(_ *va.VA, root *va.Root) error {
	if root.Top != nil {
		return dock.Refusal("it holds a volume of its own; mount it as va:DEVICE")
	}
	return c.begin(root)
}

// StartOver empties a VA, so that every host gives it all its pending work again.
// A new host could otherwise get an operation without those that it rests on.
func StartOver(root *va.Root, taken va.Set) error {
	if len(root.Here.Of(va.Log).Without(taken)) > 0 {
		return errors.New("this host has yet to take all the work on the VA; run cfs va replay first")
	}
	root.Instance, root.Here, root.Head = volume.Random(), nil, volume.Position{}
	return nil
}

// ready says why no work can be exchanged now, if so.
func (c *Relay) ready(v *dock.Visit) error {
	if why := c.Isolated(); why != nil {
		return dock.Stalled(why)
	} else if root := v.Root(); root.Instance != c.sender.instance {
		return c.begin(root)
	}
	return nil
}

// begin forgets what was given to any other instance of the VA.
func (c *Relay) begin(root *va.Root) error {
	known := c.Dock.Ledger.Holdings().Instance == root.Instance
	if !known {
		if err := c.View.Outbox.ForgetCarried(); err != nil {
			return err
		}
		if err := c.following.forget(func(volume.ID) bool { return true }); err != nil {
			return err
		}
	}
	c.sender = newSender(c.Options, root.Instance, c.following)
	c.receiver = &receiver{Options: c.Options, following: c.following}
	return c.Dock.Ledger.Write(new(kv.Batch), func(h *dock.Holdings) {
		// A new stream is safe whatever has happened to this cache.
		if h.Unsent, h.Stream, h.Instance = nil, 0, root.Instance; !known {
			h.Has = nil
		}
		h.Has = h.Has.Within(root.Here)
	})
}

// Spent implements dock.Role. Packs stay as a source until their room is needed.
func (c *Relay) Spent(root *va.Root) va.Set { return root.Everywhere().Of(va.Log) }
