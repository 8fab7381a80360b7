// Package custody has the commands about golden copies: who keeps them, taking them
// over, retiring, and giving up a lost host. Its steward does the work in between.
package custody

import (
	"context"
	"fmt"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/custody/golden"
	"github.com/caravanfs/caravanfs/venus/internal/custody/steward"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/syncer"
	"github.com/caravanfs/caravanfs/venus/internal/upload"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A Custody is safe for concurrent use.
type Custody struct {
	Cache    *cache.Cache
	View     *view.View
	Author   *outbox.Author
	Link     *remote.Link
	Sources  *lookaside.Set
	Fetcher  *fetch.Fetcher
	Uploader *upload.Uploader
	Golden   *golden.Copies
	Steward  *steward.Steward
	Syncer   *syncer.Syncer
}

// Lacking describes this host's golden copies that are damaged or missing.
func (c *Custody) Lacking() api.Lack {
	const most = 1000
	files, uses := c.Steward.Lacking(most)
	return api.Lack{Files: files, Versions: versionsOf(uses)}
}

func versionsOf(uses []volume.Use) []api.FileVersion {
	versions := make([]api.FileVersion, len(uses))
	for i, use := range uses {
		versions[i] = api.FileVersion{Path: use.Path, Sequence: use.Version}
	}
	return versions
}

func keeperID(k volume.Keeper) string { return fmt.Sprintf("%016x", k.ID) }

func (c *Custody) allKeepers(ctx context.Context) (all []volume.Keeper, err error) {
	err = c.Link.DoKeepers(ctx, func(k *remote.Keepers) (err error) {
		all, err = k.All(ctx)
		return err
	})
	return all, err
}

// Keepers lists them by name.
func (c *Custody) Keepers(ctx context.Context) ([]api.Keeper, error) {
	all, err := c.allKeepers(ctx)
	keepers := []api.Keeper{}
	for _, k := range all {
		keepers = append(keepers, api.Keeper{
			ID: keeperID(k), Host: k.Name, User: k.User, This: k.ID == c.Golden.Keeper().ID, Lost: k.Lost,
			Holding: api.Holding{Files: k.Files, Bytes: k.Bytes}, Lacking: k.Lacking,
		})
	}
	return keepers, err
}

type noKeeper string

func (name noKeeper) Error() string {
	return fmt.Sprintf("no other host %q has golden copies; cfs host list shows those that do", string(name))
}

// otherKeeper finds one by name or by id.
func (c *Custody) otherKeeper(ctx context.Context, name string) (volume.Keeper, error) {
	all, err := c.allKeepers(ctx)
	all = slices.DeleteFunc(all, func(k volume.Keeper) bool {
		return k.ID == c.Golden.Keeper().ID || k.Name != name && keeperID(k) != name
	})
	switch {
	case err != nil:
		return volume.Keeper{}, err
	case len(all) == 0:
		return volume.Keeper{}, noKeeper(name)
	case len(all) > 1:
		return volume.Keeper{}, fmt.Errorf("%d hosts are called %q; name one by its id, from cfs host list", len(all), name)
	}
	return all[0], nil
}

// TakeFrom fetches the files that only another host has, and keeps them as golden copies too.
func (c *Custody) TakeFrom(ctx context.Context, host string) error {
	k, err := c.otherKeeper(ctx, host)
	if err != nil {
		return err
	}
	return c.Steward.Take(ctx, k)
}

// Retire syncs, and gives the server the golden copies, except those that another host
// has taken and now finds sound. The cache can then be deleted.
func (c *Custody) Retire(ctx context.Context) error {
	if err := c.Syncer.Sync(ctx); err != nil {
		return err
	}
	return c.Steward.Retire(ctx)
}
