package dock

import (
	"cmp"
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/store/va"
)

// Batch is about how many bytes one edit moves, so that others get their turn.
const Batch = 8 << 20

// Record puts blocks on the VA as new packs of this host's stream, in one edit,
// and returns how many of them fitted while leaving some bytes of room. Keep
// gets each pack, and must apply Made to the holdings.
func (v *Visit) Record(blocks []va.Block, leave int64, keep func(va.Pack) error) (fitted int, err error) {
	err = v.Fill(func(e *va.Edit) (bool, error) {
		if fitted == len(blocks) {
			return false, nil
		}
		pack := v.nextPack(e.Root, blocks[fitted:])
		err := e.PutPack(pack, leave, keep)
		if err == nil {
			fitted += len(pack.Blocks)
		}
		return err == nil, err
	})
	return fitted, err
}

// Defer is Record for blocks that are to go on the VA later: it only divides them into packs, and needs no data.
// Keep must add each pack to what this host has, and make its stream the present one.
func (v *Visit) Defer(blocks []va.Block, keep func(va.Pack) error) error {
	// Within an edit no one else numbers a pack.
	return v.Fill(func(e *va.Edit) (_ bool, err error) {
		for len(blocks) > 0 && err == nil {
			pack := v.nextPack(e.Root, blocks)
			blocks, err = blocks[len(pack.Blocks):], keep(pack)
		}
		return false, err
	})
}

// Fill calls put in one edit until it fails or has nothing more. If it never
// reports that it has put something, nothing is written.
func (v *Visit) Fill(put func(*va.Edit) (bool, error)) (stopped error) {
	err := v.Edit(func(e *va.Edit) error {
		result := va.ErrUnchanged
		for did := true; did && stopped == nil && v.Err() == nil; {
			if did, stopped = put(e); did {
				result = nil
			}
		}
		return result
	})
	if errors.Is(err, va.ErrUnchanged) {
		err = nil
	}
	return cmp.Or(err, v.Err(), stopped)
}

// nextPack makes a pack of the first blocks. It never gives a number twice, even if its pack has since been lost here.
func (v *Visit) nextPack(root *va.Root, blocks []va.Block) va.Pack {
	count := 0
	for size := 0; size < v.PackSize() && count < len(blocks); count++ {
		size += blocks[count].BlockSize()
	}
	h := v.dock.Ledger.Holdings()
	stream := cmp.Or(h.Stream, va.NewStream())
	all, _ := root.Copies()
	name := va.Name{Stream: stream, Number: max(h.Has.End(stream), all.End(stream))}
	return va.Pack{Name: name, Blocks: slices.Clone(blocks[:count])}
}

// Made changes the holdings for a pack that this host has made.
func (h *Holdings) Made(p va.Pack) {
	h.Has, h.Unsent, h.Stream = h.Has.With(p.Span()), h.Unsent.With(p.Span()), p.Stream
}
