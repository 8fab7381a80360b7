package relay

import (
	"context"
	"errors"
	"slices"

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

	wishes []content.Ref
	wished map[content.Ref]bool
	// granted counts the wishes that have been dealt with, but for the blocks in rest.
	granted int
	rest    []content.Piece
	// cleared says that room has been made for wishes, and full that it is used up.
	cleared, full bool
}

func newCargo(o Options) cargo {
	return cargo{Options: o, fates: map[content.Ref]fate{}, wished: map[content.Ref]bool{}}
}

// sort divides an operation's blocks into those on the VA and those to be put there.
func (c *cargo) sort(blocks []content.Piece) (there, lacking []content.Ref, size int64, sound bool) {
	for _, p := range blocks {
		size += int64(p.BlockSize())
		switch c.fates[p.Ref] {
		case placed:
			there = append(there, p.Ref)
		case unplaced:
			if len(lacking) < 4096 {
				lacking = append(lacking, p.Ref)
			}
		case damaged:
			return nil, nil, 0, false
		}
	}
	return there, lacking, size, true
}

// place puts some needed blocks on the VA. A pack that another host has taken
// will not do, since it could leave the VA before that host has the operation.
func (c *cargo) place(v *dock.Visit, refs []content.Ref) error {
	var taken va.Set
	for _, h := range v.Root().Members() {
		if h.Name != c.Dock.Host {
			taken = taken.With(h.Has...)
		}
	}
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
	fitted, err := c.record(v, blocks, 0)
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

func (c *cargo) wishFor(file content.Ref) {
	if !file.IsHole() && !c.wished[file] {
		c.wishes, c.wished[file] = append(c.wishes, file), true
	}
}

func (c *cargo) wishForAll(op *volume.Op) {
	for _, step := range op.Steps() {
		c.wishFor(step.New.Content)
	}
}

// sendWishes records some of them. They leave an eighth of the VA for operations.
func (c *cargo) sendWishes(ctx context.Context, v *dock.Visit) (bool, error) {
	if c.full || c.granted == len(c.wishes) && len(c.rest) == 0 {
		return false, nil
	}
	blocks, err := c.nextWishes(v)
	if err == nil {
		_, err = c.record(v, blocks, v.Capacity()/8)
	}
	if !errors.Is(err, va.ErrFull) {
		return true, err
	}
	if root := v.Root(); c.cleared || len(root.Everywhere().Within(root.Here)) == 0 {
		c.full = true
		return false, nil
	}
	c.cleared = true
	return true, c.makeRoom(ctx, v, nil)
}

func (c *cargo) nextWishes(v *dock.Visit) (blocks []va.Block, err error) {
	const lookup = 256
	queued := map[content.Ref]bool{}
	for work := 0; work < dock.Batch && (len(c.rest) > 0 || c.granted < len(c.wishes)); work += lookup {
		if len(c.rest) == 0 {
			c.rest = content.Changed(c.wishes[c.granted], content.Ref{}, c.Cache.Get)
			// A recipe before its pieces, so that a part of a file is of use.
			slices.Reverse(c.rest)
			c.granted++
			continue
		}
		p := c.rest[0]
		if c.rest = c.rest[1:]; queued[p.Ref] || !c.Cache.Has(p.Ref) {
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

// makeRoom drops the packs that every host has taken, and whatever else is spare.
func (c *cargo) makeRoom(ctx context.Context, v *dock.Visit, spare va.Set) error {
	if err := v.Change(func(e *va.Edit) error {
		e.Root.Here = e.Root.Here.Without(e.Root.Everywhere()).Without(spare)
		return nil
	}); err != nil {
		return err
	}
	clear(c.fates)
	c.granted, c.rest, c.full = 0, nil, false
	_, err := v.MakeRoom(ctx)
	return err
}
