package venus

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/custody/steward"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

// A Holding counts golden copies: files, and their older versions, that the server lacks.
type Holding struct {
	Files int64 `json:"files"`
	Bytes int64 `json:"bytes"`
}

// A Keeper is a host that has golden copies.
type Keeper struct {
	// ID tells apart hosts of one name.
	ID   string `json:"id"`
	Host string `json:"host"`
	User string `json:"user"`
	// This says that it is this mount, and Lost that someone has given it up.
	This bool `json:"this"`
	Lost bool `json:"lost"`
	Holding
	// Lacking counts those of the files that it has found damaged or missing.
	Lacking int64 `json:"lacking"`
}

// A FileVersion is one version of a file.
type FileVersion struct {
	Path string `json:"path"`
	// Sequence is zero for the newest.
	Sequence uint64 `json:"sequence"`
}

// A Lack describes the golden copies that this host answers for, and that are damaged or missing in its cache.
type Lack struct {
	Files int `json:"files"`
	// Versions names up to 1,000 that have them, once the server has been in reach.
	Versions []FileVersion `json:"versions"`
}

func (v *Venus) lack() Lack {
	const most = 1000
	files, uses := v.steward.Lacking(most)
	return Lack{files, versionsOf(uses)}
}

func versionsOf(uses []volume.Use) []FileVersion {
	versions := make([]FileVersion, len(uses))
	for i, use := range uses {
		versions[i] = FileVersion{use.Path, use.Version}
	}
	return versions
}

func keeperID(k volume.Keeper) string { return fmt.Sprintf("%016x", k.ID) }

func (v *Venus) allKeepers(ctx context.Context) (all []volume.Keeper, err error) {
	err = v.link.DoKeepers(ctx, func(k *remote.Keepers) (err error) {
		all, err = k.All(ctx)
		return err
	})
	return all, err
}

// Keepers lists them by name.
func (v *Venus) Keepers(ctx context.Context) ([]Keeper, error) {
	all, err := v.allKeepers(ctx)
	keepers := []Keeper{}
	for _, k := range all {
		keepers = append(keepers, Keeper{
			ID: keeperID(k), Host: k.Name, User: k.User, This: k.ID == v.golden.Keeper().ID, Lost: k.Lost,
			Holding: Holding{k.Files, k.Bytes}, Lacking: k.Lacking,
		})
	}
	return keepers, err
}

type noKeeper string

func (name noKeeper) Error() string {
	return fmt.Sprintf("no other host %q has golden copies; cfs host list shows those that do", string(name))
}

// otherKeeper finds one by name or by id.
func (v *Venus) otherKeeper(ctx context.Context, name string) (volume.Keeper, error) {
	all, err := v.allKeepers(ctx)
	all = slices.DeleteFunc(all, func(k volume.Keeper) bool {
		return k.ID == v.golden.Keeper().ID || k.Name != name && keeperID(k) != name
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
func (v *Venus) TakeFrom(ctx context.Context, host string) error {
	k, err := v.otherKeeper(ctx, host)
	if err != nil {
		return err
	}
	return v.steward.Take(ctx, k)
}

// Retire syncs, and gives the server the golden copies, except those that another host
// has taken and now finds sound. The cache can then be deleted.
func (v *Venus) Retire(ctx context.Context) error {
	if err := v.Sync(ctx); err != nil {
		return err
	}
	return v.steward.Retire(ctx)
}

// A Reversion is a file whose newest content has gone with a host.
type Reversion struct {
	Path string `json:"path"`
	// Sequence is that of the version that it goes back to. It is zero if there is none, and the file is removed.
	Sequence uint64 `json:"sequence"`
}

// A Loss is what giving a host up undoes.
type Loss struct {
	Reversions []Reversion `json:"reversions"`
	// Salvaged has the versions that this host's cache and devices have supplied.
	Salvaged []FileVersion `json:"salvaged"`
	// Abandoned has the paths of its pending changes that this host had heard of, but cannot deliver for lack of content.
	Abandoned []string `json:"abandoned"`
}

// GiveUp declares another host lost. First the server gets what this host's devices, and
// the caches of connected hosts, have of its golden copies. The other files go back to their
// last version that can be had. With dryRun it changes nothing, and asks no other host.
func (v *Venus) GiveUp(ctx context.Context, host string, dryRun bool) (Loss, error) {
	loss := Loss{Reversions: []Reversion{}, Salvaged: []FileVersion{}, Abandoned: []string{}}
	if v.forked() {
		return loss, errForked
	}
	k, err := v.otherKeeper(ctx, host)
	if err == nil {
		host = k.Name
		err = v.link.DoKeepers(ctx, func(home *remote.Keepers) error { return v.giveUp(ctx, home, k.ID, dryRun, &loss) })
	}
	if err != nil && !errors.As(err, new(noKeeper)) {
		return loss, err
	}
	var errAbandon error
	if loss.Abandoned, errAbandon = v.abandon(host, dryRun); errAbandon != nil || err != nil && len(loss.Abandoned) == 0 {
		return loss, errors.Join(err, errAbandon)
	}
	return loss, v.catchUp(ctx)
}

// giveUp adds to loss, since it may be repeated on another connection.
func (v *Venus) giveUp(ctx context.Context, home *remote.Keepers, host uint64, dryRun bool, loss *Loss) error {
	salvaged, err := v.salvage(ctx, home, host, dryRun)
	if err != nil {
		return err
	}
	saved := map[string]bool{}
	for _, use := range salvaged {
		saved[use.Path] = saved[use.Path] || use.Version == 0
	}
	loss.Salvaged = append(loss.Salvaged, versionsOf(salvaged)...)
	if !dryRun {
		if err := v.exhaustSearch(ctx, home, host); err != nil {
			return err
		}
	}
	reversions, err := home.GiveUp(ctx, host, v.options.Host, dryRun)
	for _, r := range reversions {
		// In a dry run the server has not got the salvaged files.
		if !dryRun || !saved[r.Path] {
			loss.Reversions = append(loss.Reversions, Reversion{r.Path, r.Seq})
		}
	}
	return err
}

// exhaustSearch asks the other hosts, and fails if a file would go back while a device that may have it is away.
func (v *Venus) exhaustSearch(ctx context.Context, home *remote.Keepers, host uint64) error {
	if err := steward.Recall(ctx, home, host); err != nil {
		return err
	}
	away := v.unsearched()
	if away == nil {
		return nil
	}
	reversions, err := home.GiveUp(ctx, host, v.options.Host, true)
	if len(reversions) > 0 {
		return away
	}
	return err
}

// abandon drops another host's pending changes whose content cannot be had, and
// those that wait with them. Should it turn up, it delivers them all in order.
func (v *Venus) abandon(host string, dryRun bool) (paths []string, err error) {
	v.view.Lock()
	defer v.view.Unlock()
	var entries []*outbox.Entry
	paths = []string{}
	for e := range v.view.Queue().All() {
		if (e.Lacks || e.Jammed) && e.Op.Host == host && !v.author.wrote(e.Op.ID) {
			entries, paths = append(entries, e), append(paths, e.Path)
		}
	}
	if len(entries) > 0 && !dryRun {
		err = v.view.Abandon(entries)
	}
	return paths, err
}
