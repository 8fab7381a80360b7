package repair

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/conflicts"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// ReadConflict returns both sides of the conflict whose Path or Copy is given, and its base if that can be had.
// Of a set it says only where the sides differ.
func (r *Repairer) ReadConflict(ctx context.Context, at string) (v api.Versions, err error) {
	name, first, err := r.prepare(ctx, at)
	if err != nil {
		return v, err
	}
	sets, err := r.takeInventory(ctx, name, api.KeepCurrent)
	if err != nil {
		return v, err
	} else if sets != nil {
		return r.compareSets(ctx, first, sets)
	}
	if err := r.prepareMerge(ctx, name); err != nil {
		return v, err
	}
	var pair conflicts.Pair
	r.View.Read(func(tx *view.Tx) { pair, err = pairAt(tx, name) })
	if err != nil {
		return v, err
	}
	v.Conflict, v.Read = r.describe(ctx, pair.Dispute), sidesOf(pair)
	v.Current, err = r.read(ctx, pair.Current, v.Path)
	if err != nil {
		return v, err
	}
	v.Other, err = r.read(ctx, pair.Node, v.Copy)
	if err != nil {
		return v, err
	}
	base, err := r.findBase(ctx, pair, v.Path)
	if err == nil {
		v.Base, err = r.read(ctx, base, "the base")
	}
	if err != nil {
		v.Base, v.NoBase = nil, err.Error()
	}
	return v, context.Cause(ctx)
}

// prepareMerge brings both sides' records into the view, with all that programs have written to them.
func (r *Repairer) prepareMerge(ctx context.Context, name volume.Link) (err error) {
	var pair conflicts.Pair
	r.View.Read(func(tx *view.Tx) { pair, err = pairAt(tx, name) })
	if err != nil {
		return err
	}
	return cmp.Or(r.Tree.SaveAll(false), r.Tree.Build(ctx, pair.Current.ID), r.Tree.Build(ctx, pair.Node.ID))
}

func pairAt(tx *view.Tx, name volume.Link) (conflicts.Pair, error) {
	disputing, err := tx.Disputing(name)
	if err != nil {
		return conflicts.Pair{}, err
	}
	return conflicts.PairAt(tx.Records(), name, disputing)
}

func sidesOf(pair conflicts.Pair) api.Sides {
	return api.Sides{Current: pair.Current.Content, Other: pair.Node.Content}
}

func (r *Repairer) read(ctx context.Context, n *volume.Node, called string) ([]byte, error) {
	if n.Content.Size > api.MostCompared {
		return nil, fmt.Errorf("%s has %s, and only files of up to %s are compared",
			called, humanize.Bytes(uint64(n.Content.Size)), humanize.Bytes(api.MostCompared))
	}
	r.Supply.Soon(ctx, []*volume.Node{n}, n.Content.Size)
	var data bytes.Buffer
	if err := content.Copy(&data, n.Content, r.Supply.Open(n, n.Content).Loader(ctx)); err != nil {
		return nil, fmt.Errorf("%s cannot be read: %w", called, err)
	}
	return data.Bytes(), nil
}

// findBase returns the version from which both sides descend. It never guesses: against
// a newer version, a side would seem to undo edits that it has never seen.
func (r *Repairer) findBase(ctx context.Context, pair conflicts.Pair, at string) (*volume.Node, error) {
	const mostVersions = 10_000
	ancestor := pair.Node.Ancestor
	if ancestor == nil {
		return nil, errors.New("the two sides are not known to have started from one text")
	}
	// Only a version that has had the name can have led to the current one. The cache may have seen that itself.
	var older content.Ref
	r.View.Read(func(tx *view.Tx) { older = tx.Mirror().Older(pair.Current.ID) })
	if older != *ancestor {
		var history []volume.Held
		err := r.Syncer.Names.Do(ctx, func(home remote.Home) (err error) {
			history, err = home.History(ctx, r.View.Position().Seq, at, mostVersions)
			return err
		})
		if err != nil {
			return nil, fmt.Errorf("the base is in the history, which cannot be read: %w", err)
		}
		if !slices.ContainsFunc(history, func(v volume.Held) bool { return v.Node != nil && v.Node.Content == *ancestor }) {
			return nil, errors.New("the version that both sides started from is not in the file's history")
		}
	}
	base := &volume.Node{ID: pair.Current.ID, Kind: volume.File, Links: pair.Current.Links}
	base.Content = *ancestor
	return base, nil
}
