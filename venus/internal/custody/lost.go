package custody

import (
	"context"
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/syncer"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// GiveUp declares another host lost. First the server gets what this host's devices, and
// the caches of connected hosts, have of its golden copies. The other files go back to their
// last version that can be had. With dryRun it changes nothing, and asks no other host.
func (c *Custody) GiveUp(ctx context.Context, host string, dryRun bool) (api.Loss, error) {
	loss := api.Loss{Reversions: []api.Reversion{}, Salvaged: []api.FileVersion{}, Abandoned: []string{}}
	if c.Syncer.Forked() {
		return loss, syncer.ErrForked
	}
	k, err := c.otherKeeper(ctx, host)
	if err == nil {
		host = k.Name
		err = c.Link.DoKeepers(ctx, func(home *remote.Keepers) error { return c.giveUp(ctx, home, k.ID, dryRun, &loss) })
	}
	if err != nil && !errors.As(err, new(noKeeper)) {
		return loss, err
	}
	var errAbandon error
	if loss.Abandoned, errAbandon = c.abandon(host, dryRun); errAbandon != nil || err != nil && len(loss.Abandoned) == 0 {
		return loss, errors.Join(err, errAbandon)
	}
	return loss, c.Syncer.AwaitHead(ctx)
}

// giveUp adds to loss, since it may be repeated on another connection.
func (c *Custody) giveUp(ctx context.Context, home *remote.Keepers, host uint64, dryRun bool, loss *api.Loss) error {
	salvaged, err := c.salvage(ctx, home, host, dryRun)
	if err != nil {
		return err
	}
	saved := map[string]bool{}
	for _, use := range salvaged {
		saved[use.Path] = saved[use.Path] || use.Version == 0
	}
	loss.Salvaged = append(loss.Salvaged, versionsOf(salvaged)...)
	if !dryRun {
		if err := c.exhaustSearch(ctx, home, host); err != nil {
			return err
		}
	}
	reversions, err := home.GiveUp(ctx, host, c.Author.Host, dryRun)
	for _, r := range reversions {
		// In a dry run the server has not got the salvaged files.
		if !dryRun || !saved[r.Path] {
			loss.Reversions = append(loss.Reversions, api.Reversion{Path: r.Path, Sequence: r.Seq})
		}
	}
	return err
}

// exhaustSearch asks the other hosts, and fails if a file would go back while a device that may have it is away.
func (c *Custody) exhaustSearch(ctx context.Context, home *remote.Keepers, host uint64) error {
	if err := c.Steward.Recall(ctx, home, host); err != nil {
		return err
	}
	away := c.unsearched()
	if away == nil {
		return nil
	}
	reversions, err := home.GiveUp(ctx, host, c.Author.Host, true)
	if len(reversions) > 0 {
		return away
	}
	return err
}

// abandon drops another host's pending changes whose content cannot be had, and
// those that wait with them. Should it turn up, it delivers them all in order.
func (c *Custody) abandon(host string, dryRun bool) (paths []string, err error) {
	paths = []string{}
	err = c.View.With(func(tx *view.Tx) error {
		entries := c.View.Outbox.StuckFrom(host)
		for _, e := range entries {
			paths = append(paths, e.Path())
		}
		if len(entries) == 0 || dryRun {
			return nil
		}
		return tx.Abandon(entries)
	})
	return paths, err
}
