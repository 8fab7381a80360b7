package venus

import (
	"context"
	"errors"
	"fmt"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/audit"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

// Check verifies every record and block in the cache, and on its VA if that is
// connected. A repair takes sound copies from the sources, the peers and the home.
func (v *Venus) Check(ctx context.Context, repair bool, emit func(check.Event) error) error {
	a := audit.Audit{Store: v.store, Tally: check.NewTally(emit), Repair: repair, Save: v.replaceBlock, Drop: v.dropBlock,
		Suppliers: check.Suppliers{v.supplyBlock}, Stuck: v.stuckPaths()}
	if err := a.Run(ctx); err != nil {
		return err
	} else if repair {
		v.retryStuck()
		if err := v.store.Dismiss(); err != nil {
			return err
		}
	}
	if err := v.heedDamage(ctx); err != nil {
		return err
	}
	if visit, err := v.va.dock.Visit(); err == nil {
		var editor va.Editor
		if repair {
			editor = visit.Change
		}
		if err := visit.Check(ctx, editor, a.Tally); err != nil {
			return fmt.Errorf("%s: %w", visit.Device, err)
		}
	} else if errors.Is(err, va.ErrDamaged) {
		a.Tally.Found(check.Finding{Problem: "the VA was let go as damaged; run cfs check on its device"})
	}
	return a.Tally.Finish()
}

// heedDamage stops counting the copies that an audit has found damaged.
func (v *Venus) heedDamage(ctx context.Context) error {
	if v.va.replica != nil {
		return v.va.replica.Mend()
	}
	v.golden.Doubt()
	return v.golden.Inspect(ctx)
}

func (v *Venus) supplyBlock(ctx context.Context, need check.Need) []byte {
	block, _ := v.fetcher.Get(ctx, &fetch.File{Content: need.Content, SHA1: need.SHA1, Path: need.Path}, need.Block)
	return block
}

func (v *Venus) replaceBlock(ref content.Ref, block []byte) error {
	err := v.cache.Keep(ref, block)
	if err == nil {
		v.cache.Release(ref)
	}
	return err
}

// dropBlock leaves it to the cache, which drops a block that it finds damaged and tells whoever retains it.
func (v *Venus) dropBlock(ref content.Ref) error {
	if block, err := v.cache.Get(content.Piece{Ref: ref}); err == nil {
		return v.replaceBlock(ref, block)
	}
	return nil
}

// stuckPaths names the pending changes that the home has lacked content for.
func (v *Venus) stuckPaths() (paths []string) {
	v.view.Lock()
	defer v.view.Unlock()
	for e := range v.view.Queue().All() {
		if e.Damaged {
			paths = append(paths, e.Path)
		}
	}
	return paths
}

func (v *Venus) retryStuck() {
	v.view.Lock()
	defer v.view.Unlock()
	defer v.view.Moved.Raise()
	for e := range v.view.Queue().All() {
		if e.Damaged {
			e.Progress = outbox.Progress{}
		}
	}
}
