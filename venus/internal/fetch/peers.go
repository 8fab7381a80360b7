package fetch

import (
	"context"

	"github.com/caravanfs/caravanfs/venus/internal/peers"
)

// deltaGain is about how much smaller a delta is than its block.
const deltaGain = 8

// askPeers lands what peers have or will relay, and returns the rest.
func (f *Fetcher) askPeers(ctx context.Context, batch []*flight, notAtHome bool) (rest []*flight) {
	if f.Peers == nil || len(batch) == 0 {
		return batch
	}
	landed := make([]bool, len(batch))
	wanted := peers.Batch{NotAtHome: notAtHome, Take: func(i int, block []byte) {
		landed[i] = true
		f.FromSources.Add(int64(len(block)))
		f.land(batch[i], block, nil)
	}}
	for _, fl := range batch {
		size := int64(fl.piece.BlockSize())
		if !fl.file.Older.IsHole() {
			size /= deltaGain
		}
		wanted.Refs, wanted.FromHome = append(wanted.Refs, fl.piece.Ref), wanted.FromHome+size
	}
	f.Peers.Fetch(ctx, wanted)
	for i, fl := range batch {
		if !landed[i] {
			rest = append(rest, fl)
		}
	}
	return rest
}
