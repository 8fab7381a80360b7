package protocol

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/layout"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sums"
)

// A Tally counts the blocks that were read, those of them that were wrong, and those that now are right again.
type Tally struct{ Read, Damaged, Repaired int64 }

// Add counts more.
func (t *Tally) Add(more Tally) {
	t.Read, t.Damaged, t.Repaired = t.Read+more.Read, t.Damaged+more.Damaged, t.Repaired+more.Repaired
}

// Mend verifies some of this site's blocks, and writes the damaged ones again from the other sites.
func (n *Node) Mend(ctx context.Context, blocks []uint64) (t Tally, err error) {
	var groups []uint64
	for _, block := range blocks {
		if err := n.locked(func() error {
			delete(n.damaged, block)
			_, _, err := n.readStable(block)
			return cmp.Or(err, ctx.Err())
		}); errors.Is(err, kv.ErrDamaged) {
			groups = append(groups, n.Layout.Group(n.Self, block))
		} else if err != nil {
			return t, err
		}
	}
	if t.Read, t.Damaged = int64(len(blocks)), int64(len(groups)); len(groups) == 0 {
		return t, nil
	}
	defer n.release(ctx)
	for some := range slices.Chunk(groups, batchSize) {
		err = cmp.Or(err, n.gather(ctx, some, false, func(_ *reading, stripes []*stripe) (again []uint64, err error) {
			for _, s := range stripes {
				block, position := n.Layout.Block(n.Self, s.group), n.Layout.Position(n.Self, s.group)
				v, err := n.version(block)
				if err == nil && (v.Number != s.vector[position] || !n.Medium.Genuine(block, s.data[position])) {
					again = append(again, s.group)
					continue
				} else if err == nil && len(v.Place) > 0 {
					err = n.Medium.Mend(block, v.Place, s.data[position])
				}
				if err != nil {
					return nil, err
				}
				delete(n.damaged, block)
				t.Repaired++
			}
			return again, nil
		}))
	}
	return t, err
}

// Damaged returns the blocks that reads have found damaged, and that have not been mended.
func (n *Node) Damaged() []uint64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Sorted(maps.Keys(n.damaged))
}

// ScrubData is Mend for all blocks. It goes on past those that cannot be mended.
func (n *Node) ScrubData(ctx context.Context, report func(Tally)) (failed error) {
	for from, end := uint64(0), n.snapshot().Groups; from < end; {
		var blocks []uint64
		blocks, from = n.batch(from, end, true)
		for i, group := range blocks {
			blocks[i] = n.Layout.Block(n.Self, group)
		}
		t, err := n.Mend(ctx, blocks)
		if report(t); err != nil && !errors.As(err, new(*TooFewError)) {
			return err
		}
		failed = cmp.Or(failed, err)
	}
	return failed
}

// ScrubSums compares this site's checksums with the other sites' data, and rebuilds those that are wrong.
func (n *Node) ScrubSums(ctx context.Context, report func(Tally)) error {
	end, err := n.extent(ctx)
	if err != nil {
		return err
	}
	defer n.release(ctx)
	for from := uint64(0); from < end; {
		var groups, wrong []uint64
		groups, from = n.batch(from, end, false)
		compare := func(folded bool) func(*reading, []*stripe) ([]uint64, error) {
			return func(r *reading, stripes []*stripe) ([]uint64, error) { return r.compare(stripes, folded, &wrong) }
		}
		err := n.gather(ctx, groups, true, compare(true))
		if errors.As(err, new(*TooFewError)) {
			// Fingerprints need every data block, and whole blocks do not.
			wrong = nil
			err = n.gather(ctx, groups, false, compare(false))
		}
		if err != nil {
			return err
		}
		report(Tally{Read: int64(len(groups)), Damaged: int64(len(wrong))})
		if err := n.gather(ctx, wrong, false, (*reading).install); err != nil {
			return err
		}
		report(Tally{Repaired: int64(len(wrong))})
	}
	return nil
}

// compare adds to wrong the groups whose checksums do not match, and makes those flawed.
func (r *reading) compare(stripes []*stripe, folded bool, wrong *[]uint64) (again []uint64, err error) {
	var flawed []*sums.Block
	for _, s := range stripes {
		b, err := r.sums.Get(s.group)
		if err != nil {
			return nil, err
		}
		stored := slices.Clone(b.Vector)
		if !b.Flawed && (r.outdated(s, b) || !r.raise(b, r.levels) && !b.Flawed) {
			again = append(again, s.group)
			continue
		}
		content := layout.Trim(b.Content)
		if folded {
			content = layout.Fingerprint(content)
		}
		if b.Flawed || !slices.Equal(b.Vector, s.vector) || !bytes.Equal(content, r.Layout.Checksum(r.Layout.Position(r.Self, s.group), s.data)) {
			b.Vector, b.Flawed = stored, true
			flawed, *wrong = append(flawed, b), append(*wrong, s.group)
		}
	}
	if len(flawed) > 0 {
		err = r.saveSums(flawed)
	}
	return again, err
}
