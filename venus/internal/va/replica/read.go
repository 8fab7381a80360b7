package replica

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/net/transport"
)

// A reader is the home as far as names go. It answers with or without the VA,
// and ends with remote.ErrRenewed when the view must jump.
type reader struct {
	r *Replica
	// start is where the view stands after a jump, and ahead what is shown there, if not the log.
	start    volume.Position
	ahead    *ahead
	followed atomic.Bool
}

// DialNames returns a home that only answers about names.
func (r *Replica) DialNames() remote.Home {
	if a := r.looksAhead(); a != nil {
		return &reader{r: r, start: a.position, ahead: a}
	}
	return &reader{r: r, start: r.head()}
}

func (h *reader) Has(transport.Capability) bool { return false }
func (h *reader) Deltas() bool                  { return false }
func (h *reader) Close() error                  { return nil }

func (h *reader) Fetch(context.Context, []blockstream.Want, func(int, blockstream.Parcel)) error {
	return errors.ErrUnsupported
}

func (h *reader) Missing(context.Context, []content.Ref) ([]bool, error) {
	return nil, errors.ErrUnsupported
}

func (h *reader) Store(context.Context, func(), func(func(blockstream.Want, blockstream.Parcel) error) error) error {
	return errors.ErrUnsupported
}

func (h *reader) Commit(context.Context, []*volume.Op) (uint64, error) {
	return 0, errors.ErrUnsupported
}

// read runs a query on the state at seq.
func (h *reader) read(seq uint64, query func(state) error) error {
	if local, err := h.r.volume.Load().At(seq); err == nil {
		return query(local)
	} else if h.ahead == nil || seq != h.ahead.position.Seq {
		return remote.ErrRenewed
	}
	err := query(h.ahead)
	if err != nil && h.ahead.visit.Err() != nil {
		return remote.ErrRenewed
	}
	return err
}

func (h *reader) Restore(context.Context, volume.Restoration) (uint64, error) {
	return 0, errors.ErrUnsupported
}

func (h *reader) History(_ context.Context, seq uint64, path string, most int) ([]volume.Held, error) {
	state, err := h.r.volume.Load().At(seq)
	if err != nil {
		return nil, errors.New("the history is not here yet; run cfs va replay")
	}
	return state.History(path, most)
}

// Ordered knows only the log that has been replayed here. The rest follows.
func (h *reader) Ordered(_ context.Context, seq uint64, ops []volume.ID) ([]volume.Result, error) {
	if len(ops) == 0 {
		return nil, nil
	}
	// A log that is being taken back has operations that are pending again.
	h.r.extending.Lock()
	defer h.r.extending.Unlock()
	state, err := h.r.volume.Load().At(min(seq, h.r.head().Seq))
	if err != nil {
		return nil, remote.ErrRenewed
	}
	return state.Ordered(ops)
}

// Recent tells nothing, since no pending work travels between the hosts of a volume with no server.
func (h *reader) Recent(_ context.Context, seq uint64) (volume.Recent, error) {
	return volume.Recent{Since: seq}, nil
}

func (h *reader) Hello(context.Context) (remote.Greeting, error) { return h.hello(h.start) }

func (h *reader) HelloAt(_ context.Context, seq uint64) (remote.Greeting, error) {
	at, err := h.r.volume.Load().PositionAt(seq)
	if err != nil {
		return remote.Greeting{}, err
	}
	return h.hello(at)
}

func (h *reader) hello(at volume.Position) (g remote.Greeting, err error) {
	g.Identity, g.Head = h.r.volume.Load().Identity(), at
	err = h.read(at.Seq, func(s state) (err error) {
		g.Root, err = s.Node(volume.Root)
		return err
	})
	return g, err
}

func (h *reader) Follow(ctx context.Context, after volume.Position, paused bool, apply func(volume.Entry) error) error {
	local, jump := h.r.volume.Load(), remote.ErrRenewed
	if !h.followed.Swap(true) {
		jump = remote.ErrFarBehind
	}
	for {
		changed := h.r.changed.Next()
		var gone <-chan struct{}
		if a := h.r.looksAhead(); a != nil && (!paused || after == a.position) {
			if gone = a.visit.Context().Done(); a != h.ahead {
				return remote.ErrRenewed
			} else if after != a.position {
				return jump
			}
		} else if at, err := local.PositionAt(after.Seq); errors.Is(err, home.ErrUnknownPosition) || err == nil && at != after {
			return jump
		} else if err != nil {
			return err
		}
		for jump = remote.ErrRenewed; after.Seq < h.r.head().Seq && !paused; {
			step, err := local.Step(after.Seq + 1)
			if errors.Is(err, home.ErrUnknownPosition) || err == nil && step.After != after {
				return jump
			} else if err == nil {
				err = apply(step.Entry)
			}
			if after = step.Position(); err != nil {
				return err
			}
		}
		if err := apply(volume.Entry{}); err != nil {
			return err
		}
		select {
		case <-changed:
		case <-gone:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func (h *reader) GetAttr(_ context.Context, seq uint64, l volume.Link, _ bool) (page remote.Page, err error) {
	err = h.read(seq, func(s state) (err error) {
		id := l.Dir
		if l.Name != "" {
			if id, err = s.Child(l); err != nil {
				return err
			}
		}
		n, err := s.Node(id)
		if n != nil {
			page.Nodes = []*volume.Node{n}
		}
		return err
	})
	return page, err
}

func (h *reader) Validate(_ context.Context, seq uint64, ids []volume.ID, fingerprints []uint64, _ bool, take func(remote.Page) error) error {
	return h.read(seq, func(s state) error {
		var page remote.Page
		for i, id := range ids {
			switch n, err := s.Node(id); {
			case err != nil:
				return err
			case n == nil:
				page.Unknown = append(page.Unknown, id)
			case i >= len(fingerprints) || fingerprints[i] != n.Fingerprint():
				page.Nodes = append(page.Nodes, n)
			}
		}
		return take(page)
	})
}

func (h *reader) List(_ context.Context, seq uint64, l remote.Listing, take func(remote.Page) error) error {
	return h.pages(seq, l.Folders[:1], take, func(s state, add func(*volume.Node) error) error { return s.List(l.Folders[0], false, add) })
}

func (h *reader) Conflicts(_ context.Context, seq uint64, take func(remote.Page) error) error {
	return h.pages(seq, nil, take, state.Conflicts)
}

func (h *reader) pages(seq uint64, listed []volume.ID, take func(remote.Page) error, list func(state, func(*volume.Node) error) error) error {
	const pageSize = 4096
	return h.read(seq, func(s state) error {
		var nodes []*volume.Node
		if err := list(s, func(n *volume.Node) (err error) {
			if nodes = append(nodes, n); len(nodes) == pageSize {
				nodes, err = nil, take(remote.Page{Nodes: nodes})
			}
			return err
		}); err != nil {
			return err
		}
		return take(remote.Page{Nodes: nodes, Listed: listed})
	})
}
