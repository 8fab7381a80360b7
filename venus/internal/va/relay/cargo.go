package relay

import (
	"context"
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
)

// A fate is what became of a block that an operation needs.
type fate uint8

const (
	unplaced fate = iota
	placed
	// elsewhere is for a block that a copy names and that the cache never had.
	elsewhere
	damaged
)

// A cargo is the content that one visit puts on the VA: blocks that operations
// need, and as wishes all that this host has of the files that have changed.
type cargo struct {
	Options
	fates map[content.Ref]fate

	wished map[content.Ref]bool
	// newest has the last content that was wished for each node, and users counts the nodes that have some content so.
	newest map[volume.ID]content.Ref
	users  map[content.Ref]int
	// stale counts the bytes of the wishes that have been outdated since room was last made.
	stale int64
	// The wishes for small files are granted first.
	small, large wishlist
	// cleared says that room has been made for wishes.
	cleared bool
}

func newCargo(o Options) cargo {
	return cargo{
		Options: o, fates: map[content.Ref]fate{},
		wished: map[content.Ref]bool{}, newest: map[volume.ID]content.Ref{}, users: map[content.Ref]int{},
	}
}

// A load is an operation's blocks, divided into those on the VA and the first of those to be put there.
type load struct {
	there, lacking []content.Ref
	// size counts the bytes of all the blocks, and left of all that are to be put there.
	size, left int64
}

// sort reports whether the blocks are sound, as far as is known.
func (c *cargo) sort(blocks []content.Piece) (l load, sound bool) {
	for _, p := range blocks {
		l.size += int64(p.BlockSize())
		switch c.fates[p.Ref] {
		case placed:
			l.there = append(l.there, p.Ref)
		case unplaced:
			l.left += int64(p.BlockSize())
			if len(l.lacking) < 4096 {
				l.lacking = append(l.lacking, p.Ref)
			}
		case damaged:
			return load{}, false
		}
	}
	return l, true
}

// place puts some needed blocks on the VA, and leaves some bytes of room. A pack that another
// host has taken will not do, since it could leave the VA before that host has the operation.
func (c *cargo) place(v *dock.Visit, refs []content.Ref, leave int64) error {
	taken := v.Root().WithOthers(c.Dock.Host)
	var blocks []va.Block
	queued := map[content.Ref]bool{}
	for bytes := 0; len(refs) > 0 && bytes < dock.Batch; refs = refs[1:] {
		ref := refs[0]
		if pack, found, err := v.Locate(ref); err != nil {
			return err
		} else if found && !taken.Has(pack) {
			c.fates[ref] = placed
		} else if data, err := c.Cache.Get(content.Piece{Ref: ref}); err == nil && !queued[ref] {
			blocks, queued[ref], bytes = append(blocks, va.Block{Ref: ref, Data: data}), true, bytes+len(data)
		} else if err != nil && c.Cache.Has(ref) {
			c.fates[ref] = damaged
		} else if err != nil && c.Cache.Pinned(ref) {
			c.fates[ref] = elsewhere
		}
	}
	fitted, err := c.record(v, blocks, leave)
	for _, block := range blocks[:fitted] {
		c.fates[block.Ref] = placed
	}
	if fitted > 0 && errors.Is(err, va.ErrFull) {
		return nil // the operations that are whole now go first
	}
	return err
}

func (c *cargo) record(v *dock.Visit, blocks []va.Block, leave int64) (int, error) {
	return v.Record(blocks, leave, func(p va.Pack) error {
		return c.Dock.Ledger.Write(new(kv.Batch), func(h *dock.Holdings) { h.Made(p) })
	})
}

// makeRoom drops the packs that every host has taken, and whatever else is spare.
func (c *cargo) makeRoom(ctx context.Context, v *dock.Visit, spare va.Set) error {
	if err := v.Change(func(e *va.Edit) error {
		e.Root.Here = e.Root.Here.Without(e.Root.Everywhere()).Without(spare)
		return nil
	}); err != nil {
		return err
	}
	clear(c.fates)
	c.small, c.large, c.stale = wishlist{files: c.small.files}, wishlist{files: c.large.files}, 0
	_, err := v.MakeRoom(ctx)
	return err
}
