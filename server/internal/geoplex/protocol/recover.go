package protocol

import (
	"context"
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
)

// A Meter is told how many of all groups a pass has done.
type Meter func(done, all uint64)

// Restoring reports whether the site still lacks its own data.
func (n *Node) Restoring() bool { return n.snapshot().Restoring }

// Claimed reports whether the other sites may have heard of this folder.
func (n *Node) Claimed() bool { return !n.snapshot().Unclaimed }

// Decided reports whether a recovery has chosen its level.
func (n *Node) Decided() bool { return n.Claimed() && !n.snapshot().Roster[n.Self].Deciding }

// Claim makes this folder the site, at a new address unless that is empty, and chooses the level to recover.
// It changes nothing while too few sites answer. Like Restore and Rebuild, it goes on where it stopped.
func (n *Node) Claim(ctx context.Context, address string) error {
	if n.snapshot().Unclaimed {
		if _, err := n.extent(ctx); err != nil {
			return err
		}
		if err := n.locked(func() error {
			return n.change(nil, func(s *sitepb.State) {
				old := s.Roster[n.Self]
				if address == "" {
					address = old.Address
				}
				s.Roster[n.Self] = &sitepb.Member{Generation: max(old.Generation, established) + 1, Token: n.token(), Address: address, Deciding: true}
				s.Unclaimed = false
			})
		}); err != nil {
			return err
		}
	}
	if !n.snapshot().Roster[n.Self].Deciding {
		return nil
	}
	// Whoever answers this will take nothing more from the earlier folder.
	replies, err := n.survey(ctx)
	if err != nil {
		return err
	}
	level, found := n.choose(replies)
	if !found {
		return n.tooFew()
	}
	return n.locked(func() error {
		return n.change(nil, func(s *sitepb.State) {
			own := s.Roster[n.Self]
			own.Deciding, own.Level = false, level
			s.Stable, s.Levels[n.Self], s.Counter = level, level, max(own.Generation<<roundBits, level)
		})
	})
}

// choose returns the last level that some site has applied, and that enough have checksums for.
func (n *Node) choose(replies []*sitepb.Reply) (best uint64, found bool) {
	replies = slices.DeleteFunc(replies, func(r *sitepb.Reply) bool { return r == nil || r.Progress.Rebuilding })
	for _, witness := range replies {
		level, able := witness.Header.Levels[n.Self], 0
		for _, r := range replies {
			able += count(r.Header.Levels[n.Self] == level || r.Progress.Prepared == level && level > 0)
		}
		if able >= n.Layout.Data {
			best, found = max(best, level), true
		}
	}
	return best, found
}

// Restore works out the site's own blocks from the other sites. It follows Claim.
// If it may salvage, it goes on without the blocks of groups that are damaged beyond repair.
func (n *Node) Restore(ctx context.Context, salvage bool, meter Meter) error {
	if !n.Restoring() {
		return nil
	}
	end, err := n.extent(ctx)
	if err != nil {
		return err
	}
	defer n.release(ctx)
	for from := n.snapshot().Restored; from < end; {
		meter(from, end)
		groups, next := n.batch(from, end, true)
		var stripes []*stripe
		err := n.gather(ctx, groups, false, func(_ *reading, some []*stripe) (again []uint64, _ error) {
			for _, s := range some {
				if n.Medium.Genuine(n.Layout.Block(n.Self, s.group), s.data[n.Layout.Position(n.Self, s.group)]) {
					stripes = append(stripes, s)
				} else {
					again = append(again, s.group)
				}
			}
			return again, nil
		})
		var lost []uint64
		if few, ok := errors.AsType[*TooFewError](err); ok && few.Damage() && salvage {
			lost, err = few.Groups, nil
		}
		if err != nil {
			return err
		} else if err := n.restore(stripes, lost, next); err != nil {
			return err
		}
		from = next
	}
	if err := n.Medium.Assemble(salvage); err != nil {
		return err
	}
	return n.locked(func() error { return n.change(nil, func(s *sitepb.State) { s.Restoring = false }) })
}

func (n *Node) restore(stripes []*stripe, lost []uint64, next uint64) error {
	var (
		blocks  []Write
		numbers []uint64
		groups  uint64
	)
	for _, s := range stripes {
		if position := n.Layout.Position(n.Self, s.group); s.vector[position] != 0 {
			blocks = append(blocks, Write{Block: n.Layout.Block(n.Self, s.group), Content: s.data[position]})
			numbers, groups = append(numbers, s.vector[position]), max(groups, s.group+1)
		}
	}
	for _, group := range lost {
		blocks, numbers, groups = append(blocks, Write{Block: n.Layout.Block(n.Self, group)}), append(numbers, 0), max(groups, group+1)
	}
	batch := new(kv.Batch)
	places, err := n.Medium.Restore(blocks, batch)
	if err != nil {
		return err
	}
	for i, w := range blocks {
		put(batch, blockKey(w.Block), &sitepb.Version{Number: numbers[i], Place: places[i], Lost: numbers[i] == 0})
	}
	return n.locked(func() error {
		return n.change(batch, func(s *sitepb.State) { s.Restored, s.Groups = next, max(s.Groups, groups) })
	})
}
