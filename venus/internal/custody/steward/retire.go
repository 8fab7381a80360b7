package steward

import (
	"context"
	"fmt"
	"slices"

	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/custody/golden"
)

// Retire leaves this host with no golden copy of anything committed, and the home counting on none.
func (s *Steward) Retire(ctx context.Context) error {
	s.Golden.Doubt()
	err := s.Link.Do(ctx, func(home remote.Home) error {
		k := remote.KeepersOf(home)
		if k == nil {
			return nil
		}
		if err := s.review(ctx, k); err != nil {
			return err
		}
		if err := s.handOver(ctx, k, true); err != nil {
			return err
		}
		// Sending may have found damage.
		return s.review(ctx, k)
	})
	if err != nil {
		return err
	}
	if lacking := s.Golden.CountLacking(); lacking > 0 {
		return fmt.Errorf("the server counts on golden copies that are damaged or missing here (%d; see cfs status); "+
			"repair them with cfs check --repair, or give them up with cfs host lost on another host", lacking)
	}
	if files, _ := s.Golden.Count(); files > 0 {
		return fmt.Errorf("%d golden copies are still here, being new; retire the host again", files)
	}
	return nil
}

// leaveToOthers drops the copies that another host has just read and found sound, and returns the rest.
// That host's earlier promise will not do: it may have found damage since, and been unable to say so. It needs duty.
func (s *Steward) leaveToOthers(ctx context.Context, k *remote.Keepers, copies []golden.Copy) ([]golden.Copy, error) {
	var asked, alone []golden.Copy
	for page := range slices.Chunk(copies, blockstream.MaxWants) {
		answers, err := k.Inquire(ctx, s.Golden.Keeper(), filesOf(page))
		if err != nil {
			return nil, err
		}
		for i, one := range page {
			if answers[i] {
				asked = append(asked, one)
			} else {
				alone = append(alone, one)
			}
		}
	}
	if len(asked) == 0 {
		return alone, nil
	}
	err := s.awaitHosts(ctx, k, func() (_ int, err error) {
		asked, err = s.release(ctx, k, asked, remote.Leaving)
		return len(asked), err
	})
	return append(alone, asked...), err
}
