package dock

import (
	"cmp"
	"errors"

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
		pack := va.Pack{Name: v.nextPack(e.Root)}
		for size := 0; size < v.PackSize() && fitted+len(pack.Blocks) < len(blocks); {
			block := blocks[fitted+len(pack.Blocks)]
			pack.Blocks, size = append(pack.Blocks, block), size+len(block.Data)
		}
		err := e.PutPack(pack, leave, keep)
		if err == nil {
			fitted += len(pack.Blocks)
		}
		return err == nil, err
	})
	return fitted, err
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

// nextPack never gives a number twice, even if its pack has since been lost here.
func (v *Visit) nextPack(root *va.Root) va.Name {
	h := v.dock.Ledger.Holdings()
	stream := cmp.Or(h.Stream, va.NewStream())
	all, _ := root.Copies()
	return va.Name{Stream: stream, Number: max(h.Has.End(stream), all.End(stream))}
}

// Made changes the holdings for a pack that this host has made.
func (h *Holdings) Made(p va.Pack) {
	h.Has, h.Unsent, h.Stream = h.Has.With(p.Span()), h.Unsent.With(p.Span()), p.Stream
}
