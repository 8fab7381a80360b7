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

func (c *cargo) wishFor(file content.Ref) {
	const small = 1 << 20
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
		c.wishFor(step.New.Content)
	}
}

// forgo makes no wish for the content of an entry that has to wait.
func (c *cargo) forgo(e *outbox.Entry) { c.wished[e.Op().New.Content] = true }

// sendWishes records some of them. Large files leave an eighth of the VA to others, and small ones half of that.
func (c *cargo) sendWishes(ctx context.Context, v *dock.Visit) (bool, error) {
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
			w.rest = content.Changed(w.files[w.granted], content.Ref{}, c.Cache.Get)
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
