package remote

import (
	"context"
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/net/transport"
)

// Passed reports whether the volume's log has passed through a position. After a restore it may not have.
func (c *Client) Passed(ctx context.Context, p volume.Position) (found bool, err error) {
	err = c.do(ctx, func(s *session, _ func()) error {
		found, err = passed(ctx, s, p)
		return err
	})
	return found, err
}

// passed has the home compare the position with its log's chain, which outlasts collection.
func passed(ctx context.Context, home Home, p volume.Position) (bool, error) {
	accepted := errors.New("the position is known")
	err := home.Follow(ctx, p, true, func(volume.Entry) error { return accepted })
	switch {
	case errors.Is(err, accepted), errors.Is(err, ErrFarBehind):
		return true, nil
	case errors.Is(err, ErrDiverged):
		return false, nil
	}
	return false, err
}

// Lookup returns the node at a name, or nil. With no name it returns the link's folder.
func (c *Client) Lookup(ctx context.Context, at volume.Link) (*volume.Node, error) {
	if at == (volume.Link{Dir: volume.Root}) {
		return c.Root, nil
	}
	var page Page
	err := c.do(ctx, func(s *session, _ func()) (err error) {
		page, err = s.GetAttr(ctx, c.Head.Seq, at, false)
		return err
	})
	if err != nil || len(page.Nodes) == 0 {
		return nil, err
	}
	return page.Nodes[0], nil
}

// List passes on each entry of a folder once, some at a time.
func (c *Client) List(ctx context.Context, dir volume.ID, take func([]*volume.Node) error) error {
	taken := 0
	return c.do(ctx, func(s *session, advance func()) error {
		// One state is always listed in the same order, so a repeat begins with what has been taken.
		repeated, complete := taken, false
		err := s.List(ctx, c.Head.Seq, Listing{Folders: []volume.ID{dir}}, func(page Page) error {
			skip := min(repeated, len(page.Nodes))
			repeated, complete = repeated-skip, len(page.Listed) > 0
			nodes := page.Nodes[skip:]
			if len(nodes) == 0 {
				return nil
			}
			taken += len(nodes)
			advance()
			if err := take(nodes); err != nil {
				return callersError{err}
			}
			return nil
		})
		if err == nil && !complete {
			return wire.ErrMalformed
		}
		return err
	})
}

// Commit returns once the operations, and the blocks stored before them, are durable.
// The server applies each only once, however often it arrives.
func (c *Client) Commit(ctx context.Context, ops []*volume.Op) error {
	half := len(ops) / 2
	if half > 0 && (len(ops) > volume.MaxOpsPerMessage || len(volume.EncodeOps(ops...)) > transport.MaxMessage/2) {
		if err := c.Commit(ctx, ops[:half]); err != nil {
			return err
		}
		return c.Commit(ctx, ops[half:])
	}
	return c.do(ctx, func(s *session, _ func()) error {
		if _, err := s.Commit(ctx, ops); err != nil {
			return err
		}
		// A standby that takes over may lack these operations, and later ones would rest on them.
		now, err := s.Hello(ctx)
		if err == nil {
			c.reached.Store(&now.Head)
		}
		return err
	})
}
