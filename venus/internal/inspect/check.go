package inspect

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/audit"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
)

// Check verifies every record and block in the cache, and on its VA if that is
// connected. A repair takes sound copies from the sources, the peers and the home.
func (in *Inspector) Check(ctx context.Context, repair bool, emit func(check.Event) error) error {
	a := audit.Audit{Store: in.Store, Tally: check.NewTally(emit), Repair: repair, Save: in.replaceBlock, Drop: in.dropBlock,
		Suppliers: check.Suppliers{in.supplyBlock}, Stuck: in.View.Outbox.Damaged()}
	if err := a.Run(ctx); err != nil {
		return err
	}
	torn, _ := in.Tree.Torn()
	for _, path := range torn {
		problem := "a write to it was lost; cfs check --repair keeps what is left as a conflict"
		if repair {
			problem = "a write to it was lost; what is left is kept beside it, as a conflict"
		}
		a.Tally.Found(check.Finding{Path: path, Problem: problem})
	}
	if repair {
		in.View.Outbox.RetryDamaged()
		if err := cmp.Or(in.Tree.KeepTorn(), in.Store.Dismiss()); err != nil {
			return err
		}
	}
	if err := in.Backend.HeedDamage(ctx); err != nil {
		return err
	}
	if visit, err := in.Backend.Dock().Visit(); err == nil {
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

func (in *Inspector) supplyBlock(ctx context.Context, need check.Need) []byte {
	block, _ := in.Fetcher.Get(ctx, &fetch.File{Content: need.Content, SHA1: need.SHA1, Path: need.Path}, need.Block)
	return block
}

func (in *Inspector) replaceBlock(ref content.Ref, block []byte) error {
	err := in.Cache.KeepIfRoom(ref, block)
	if err == nil {
		in.Cache.Release(ref)
	}
	return err
}

// dropBlock leaves it to the cache, which drops a block that it finds damaged and tells whoever retains it.
func (in *Inspector) dropBlock(ref content.Ref) error {
	if block, err := in.Cache.Get(content.Piece{Ref: ref}); err == nil {
		return in.replaceBlock(ref, block)
	}
	return nil
}
