package venus

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/volume"
	"github.com/caravanfs/caravanfs/venus/internal/pending"
	"github.com/caravanfs/caravanfs/venus/internal/remote"
	"github.com/caravanfs/caravanfs/venus/internal/wake"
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
		keepers = append(keepers, Keeper{keeperID(k), k.Name, k.User, k.ID == v.golden.Keeper().ID, k.Lost, Holding{k.Files, k.Bytes}})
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

// Retire syncs, and gives the server the golden copies that no other host has
// taken. The cache can then be deleted.
func (v *Venus) Retire(ctx context.Context) error {
	if err := v.Sync(ctx); err != nil {
		return err
	} else if files, _ := v.golden.Count(); files == 0 {
		return nil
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
	// Abandoned has the paths of its pending changes that this host had heard of, but cannot deliver for lack of content.
	Abandoned []string `json:"abandoned"`
}

// GiveUp declares another host lost. Connected hosts first give the server what
// they have of its golden copies. The other files go back to their last version
// that can be had. With dryRun it changes nothing, and asks no host.
func (v *Venus) GiveUp(ctx context.Context, host string, dryRun bool) (Loss, error) {
	loss := Loss{[]Reversion{}, []string{}}
	if v.forked() {
		return loss, errForked
	}
	k, err := v.otherKeeper(ctx, host)
	if err == nil {
		host = k.Name
		err = v.link.DoKeepers(ctx, func(home *remote.Keepers) error {
			if !dryRun {
				if err := recall(ctx, home, k); err != nil {
					return err
				}
			}
			reversions, err := home.GiveUp(ctx, k.ID, v.options.Host, dryRun)
			for _, r := range reversions {
				loss.Reversions = append(loss.Reversions, Reversion{r.Path, r.Seq})
			}
			return err
		})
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

// recall waits for as long as hosts keep sending what only one had.
func recall(ctx context.Context, home *remote.Keepers, k volume.Keeper) error {
	const every, patience = 250 * time.Millisecond, 5 * time.Second
	if err := home.Recall(ctx, k.ID); err != nil {
		return err
	}
	for left, since := -1, time.Now(); left != 0 && time.Since(since) < patience && wake.Sleep(ctx, every); {
		files, err := home.OnlyAt(ctx, k.ID)
		if err != nil {
			return err
		} else if len(files) != left {
			left, since = len(files), time.Now()
		}
	}
	return context.Cause(ctx)
}

// abandon drops another host's pending changes whose content cannot be had, and
// those that wait with them. Should it turn up, it delivers them all in order.
func (v *Venus) abandon(host string, dryRun bool) (paths []string, err error) {
	v.view.Lock()
	defer v.view.Unlock()
	var entries []*pending.Entry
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
