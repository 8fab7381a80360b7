package remote

import (
	"cmp"
	"context"
	"math"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/delta"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
)

// DeltaBelow is the rate, in bytes a second, above which finding a difference takes longer than it saves.
const DeltaBelow = 20 << 20

// Fetch passes on one unverified parcel for each block, in order, until take fails.
func (c *Client) Fetch(ctx context.Context, blocks []content.Ref, take func(blockstream.Parcel) error) error {
	wants := make([]blockstream.Want, len(blocks))
	for i, ref := range blocks {
		wants[i].Ref = ref
	}
	return c.do(ctx, func(s *session, advance func()) error {
		ctx, stop := context.WithCancelCause(ctx)
		defer stop(nil)
		err := s.Fetch(ctx, wants, func(_ int, p blockstream.Parcel) {
			if ctx.Err() != nil {
				return
			}
			wants = wants[1:]
			advance()
			if err := take(p); err != nil {
				stop(callersError{err})
			}
		})
		return cmp.Or(context.Cause(ctx), err)
	})
}

// An Upload is a block on its way to the server.
type Upload struct {
	Ref  content.Ref
	Data []byte
	// Older, unless zero, is an earlier version of the block's file that the server
	// may have. Offset is then the block's place in its own file.
	Older  content.Ref
	Offset int64
}

// Store sends those of up to blockstream.MaxWants blocks that the server lacks. Recipes must follow their pieces.
func (c *Client) Store(ctx context.Context, blocks []Upload) error {
	refs := make([]content.Ref, len(blocks))
	for i, b := range blocks {
		refs[i] = b.Ref
	}
	left := math.MaxInt
	// The server keeps what it got of a broken stream, so asking again resumes.
	return c.do(ctx, func(s *session, advance func()) error {
		missing, err := s.Missing(ctx, refs)
		if err != nil {
			return err
		}
		var needed []Upload
		for i, b := range blocks {
			if missing[i] {
				needed = append(needed, b)
			}
		}
		if len(needed) == 0 {
			return nil
		}
		if len(needed) < left {
			left = len(needed)
			advance()
		}
		packer := newPacker(s)
		return s.Store(ctx, func() {}, func(put func(blockstream.Want, blockstream.Parcel) error) error {
			for _, b := range needed {
				if err := put(packer.pack(ctx, b)); err != nil {
					return err
				}
			}
			return nil
		})
	})
}

// A packer makes deltas for a sender that has no cache, and so no copy of the older version. It first
// fetches the older chunk as a difference from the new one, which is as short as the one that it then sends.
type packer struct {
	session *session
	recipes map[content.Ref][]byte
	// credit falls with each older chunk that was unlike the new one, since that had to come whole.
	credit int
}

func newPacker(s *session) *packer {
	p := &packer{session: s, recipes: map[content.Ref][]byte{}}
	if s.meter.Estimate().Rate < DeltaBelow {
		p.credit = 3
	}
	return p
}

// pack falls back on the whole block whatever goes wrong.
func (p *packer) pack(ctx context.Context, b Upload) (blockstream.Want, blockstream.Parcel) {
	// Below this size the round trip costs more than a delta saves.
	const smallest = 32 << 10
	want, parcel := blockstream.Want{Ref: b.Ref}, blockstream.Parcel{Data: b.Data}
	if p.credit == 0 || b.Ref.IsRecipe() || len(b.Data) < smallest || b.Older.IsHole() || b.Offset >= b.Older.Size {
		return want, parcel
	}
	older, err := content.Locate(b.Older, b.Offset, func(recipe content.Piece) (_ []byte, err error) {
		if p.recipes[recipe.Ref] == nil {
			p.recipes[recipe.Ref], err = p.fetch(ctx, blockstream.Want{Ref: recipe.Ref}, nil)
		}
		return p.recipes[recipe.Ref], err
	})
	var base []byte
	if err == nil && !older.IsHole() {
		base, err = p.fetch(ctx, blockstream.Want{Ref: older.Ref, Signature: delta.Sign(b.Data)}, b.Data)
	}
	if err == nil && base != nil {
		parcel = blockstream.Smaller(b.Data, delta.Encode(base, b.Data))
	}
	if parcel.Form == blockstream.Delta {
		want.Bases = []content.Ref{older.Ref}
		p.credit++
	} else {
		p.credit--
	}
	return want, parcel
}

func (p *packer) fetch(ctx context.Context, want blockstream.Want, base []byte) ([]byte, error) {
	var parcel blockstream.Parcel
	err := p.session.Fetch(ctx, []blockstream.Want{want}, func(_ int, got blockstream.Parcel) { parcel = got })
	if err != nil {
		return nil, err
	}
	return parcel.Open(want.Ref, base)
}
