package protocol

import (
	"cmp"
	"context"
	"errors"

	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sums"
)

var errOvertaken = errors.New("the checksums have fallen behind again")

// Rebuild works out anew the checksums that are lost or flawed, while rounds go on.
func (n *Node) Rebuild(ctx context.Context, meter Meter) error {
	for n.snapshot().Rebuilding {
		if err := n.rebuildAll(ctx, meter); err != nil && !errors.Is(err, errOvertaken) {
			return err
		}
	}
	var failed error
	for from := uint64(0); ; {
		var groups []uint64
		if err := n.locked(func() (err error) {
			groups, err = n.sums.Flaws(from, batchSize)
			return err
		}); err != nil || len(groups) == 0 {
			return cmp.Or(err, failed)
		}
		// One group that cannot be read must not keep the rest waiting.
		failed = cmp.Or(failed, n.gather(ctx, groups, false, (*reading).install))
		n.release(ctx)
		from = groups[len(groups)-1] + 1
	}
}

func (n *Node) rebuildAll(ctx context.Context, meter Meter) error {
	n.mu.Lock()
	epoch, from := n.epoch, n.state.Rebuilt
	n.mu.Unlock()
	record := func(edit func(*sitepb.State)) error {
		return n.locked(func() error {
			if n.epoch != epoch {
				return errOvertaken
			}
			return n.change(nil, edit)
		})
	}
	// Groups that begin later start from zeros, so their deltas are all that they need.
	end, err := n.extent(ctx)
	if err != nil {
		return err
	}
	defer n.release(ctx)
	for from < end {
		meter(from, end)
		groups, next := n.batch(from, end, false)
		err := n.gather(ctx, groups, false, (*reading).install)
		if few, ok := errors.AsType[*TooFewError](err); ok && few.Damage() {
			// A few damaged groups must not keep all other checksums from counting.
			err = n.locked(func() error { return n.markFlawed(few.Groups) })
		}
		if err != nil {
			return err
		} else if err := record(func(s *sitepb.State) { s.Rebuilt = next }); err != nil {
			return err
		}
		from = next
	}
	return record(func(s *sitepb.State) { s.Rebuilding = false })
}

func (n *Node) markFlawed(groups []uint64) error {
	var blocks []*sums.Block
	for _, group := range groups {
		b, err := n.sums.Get(group)
		if err != nil {
			return err
		}
		b.Flawed, blocks = true, append(blocks, b)
	}
	return n.saveSums(blocks)
}

// install stores the checksums of stripes, and returns the groups that have changed since they were read.
func (r *reading) install(stripes []*stripe) (again []uint64, err error) {
	// No checksum may hold more of a site than this one admits to having applied.
	for site, level := range r.levels {
		if err := r.advance(site, level); err != nil {
			return nil, err
		}
	}
	var blocks []*sums.Block
	for _, s := range stripes {
		b, err := r.sums.Get(s.group)
		if err != nil {
			return nil, err
		} else if r.outdated(s, b) {
			again = append(again, s.group)
			continue
		}
		b.Vector, b.Content, b.Flawed = s.vector, r.Layout.Checksum(r.Layout.Position(r.Self, s.group), s.data), false
		blocks = append(blocks, b)
	}
	return again, r.saveSums(blocks)
}

func (r *reading) outdated(s *stripe, b *sums.Block) bool {
	for i, version := range b.Vector {
		if version > s.vector[i] {
			return true
		}
	}
	return r.epoch != r.Node.epoch
}
