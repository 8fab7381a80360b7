package relay

import (
	"context"
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
)

// A wishlist has files that another host may want to read, and that no operation needs on the VA.
type wishlist struct {
	files []content.Ref
	// granted counts the files that have been dealt with, but for the blocks in rest.
	granted int
	rest    []content.Piece
	// full says that the room for them is used up.
	full bool
}

func (w *wishlist) waiting() bool { return !w.full && (w.granted < len(w.files) || len(w.rest) > 0) }

// wishFor wishes for a node's content in place of any that it had before. A deleted node has none.
func (c *cargo) wishFor(node volume.ID, file content.Ref) {
	const small = 1 << 20
	old := c.newest[node]
	c.newest[node] = file
	c.users[file]++
	c.users[old]--
	if c.users[old] == 0 && c.wished[old] {
		c.stale += old.Size
		delete(c.wished, old)
	}
	if file.IsHole() || c.wished[file] {
		return
	}
	list := &c.large
	if file.Size <= small {
		list = &c.small
	}
	list.files, c.wished[file] = append(list.files, file), true
}

func (c *cargo) wishForAll(op *volume.Op) {
	for _, step := range op.Steps() {
		if step.WritesContent() {
			c.wishFor(step.Node, step.New.Content)
		}
	}
}

// forgo makes no wish for the content of an entry that has to wait.
func (c *cargo) forgo(e *outbox.Entry) { c.wished[e.Op().New.Content] = true }

// sendWishes records some of them. Large files leave an eighth of the VA to others, and small ones half of that.
func (s *sender) sendWishes(ctx context.Context, v *dock.Visit) (bool, error) {
	c := &s.cargo
	if (c.small.full || c.large.full) && c.stale >= v.Capacity()/8 {
		// This visit's packs make way, and the newest versions in them are recorded again.
		if spare := s.delivered(v.Root()).Of(c.Dock.Ledger.Holdings().Stream); len(spare) > 0 {
			return true, c.makeRoom(ctx, v, spare)
		}
	}
	list, leave := &c.small, v.Capacity()/16
	if !list.waiting() {
		list, leave = &c.large, v.Capacity()/8
	}
	if !list.waiting() {
		return false, nil
	}
	blocks, err := c.nextWishes(v, list)
	if err == nil {
		_, err = c.record(v, blocks, leave)
	}
	if !errors.Is(err, va.ErrFull) {
		return true, err
	}
	if root := v.Root(); c.cleared || len(root.Everywhere().Within(root.Here)) == 0 {
		list.full = true
		return true, nil
	}
	c.cleared = true
	return true, c.makeRoom(ctx, v, nil)
}

func (c *cargo) nextWishes(v *dock.Visit, w *wishlist) (blocks []va.Block, err error) {
	const lookup = 256
	queued := map[content.Ref]bool{}
	for work := 0; work < dock.Batch && w.waiting(); work += lookup {
		if len(w.rest) == 0 {
			if file := w.files[w.granted]; c.users[file] > 0 {
				w.rest = content.Changed(file, content.Ref{}, c.Cache.Get)
			}
			// A recipe before its pieces, so that a part of a file is of use.
			slices.Reverse(w.rest)
			w.granted++
			continue
		}
		p := w.rest[0]
		w.rest = w.rest[1:]
		if queued[p.Ref] || !c.Cache.Has(p.Ref) {
			continue
		}
		if _, found, err := v.Locate(p.Ref); err != nil {
			return nil, err
		} else if found {
			continue
		}
		if data, err := c.Cache.Get(p); err == nil {
			blocks, queued[p.Ref], work = append(blocks, va.Block{Ref: p.Ref, Data: data}), true, work+len(data)
		}
	}
	return blocks, nil
}
