// Package repair shows people a mount's conflicts and rejected changes by path, and settles them as they choose.
// Package conflicts works out what that takes.
package repair

import (
	"cmp"
	"context"
	"path"
	"slices"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/conflicts"
	"github.com/caravanfs/caravanfs/venus/internal/names"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/supply"
	"github.com/caravanfs/caravanfs/venus/internal/syncer"
	"github.com/caravanfs/caravanfs/venus/internal/tree"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A Repairer is safe for concurrent use.
type Repairer struct {
	View   *view.View
	Author *outbox.Author
	Lister *names.Lister
	Tree   *tree.Tree
	Cache  *cache.Cache
	Supply *supply.Supply
	Syncer *syncer.Syncer
	// LearnLog brings here the log that a forked host has stayed behind, if the home cannot just be asked for it.
	LearnLog func(context.Context) error
}

var conflictKinds = map[volume.ConflictKind]api.ConflictKind{
	volume.Displaced: api.BothChanged, volume.Diverged: api.BothChanged, volume.Undeleted: api.ChangedAndDeleted,
	volume.NamedTwice: api.BothMoved, volume.Unmoved: api.NotMoved, volume.Overruled: api.BothSet,
}

// Conflicts returns the volume's conflicts in order of path.
func (r *Repairer) Conflicts(ctx context.Context) ([]api.Conflict, error) {
	disputes, err := r.disputes()
	all := make([]api.Conflict, len(disputes))
	for i, d := range disputes {
		all[i] = r.describe(ctx, d)
	}
	slices.SortFunc(all, func(a, b api.Conflict) int {
		return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(a.Copy, b.Copy), cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Attribute, b.Attribute))
	})
	return all, err
}

// CountConflicts never waits for the network.
func (r *Repairer) CountConflicts() int {
	disputes, _ := r.disputes()
	return len(disputes)
}

// disputes finds none in a snapshot's mount, which has no part in the volume's conflicts.
func (r *Repairer) disputes() (disputes []conflicts.Dispute, err error) {
	if r.Syncer.Snapshot != "" {
		return nil, nil
	}
	err = r.View.With(func(tx *view.Tx) error {
		nodes, err := tx.Conflicts()
		disputes = conflicts.Among(tx.Records(), nodes)
		return err
	})
	return disputes, err
}

func (r *Repairer) self() conflicts.Self {
	return conflicts.Self{Author: r.Author.Author, Wrote: r.Author.Wrote}
}

func (r *Repairer) describe(ctx context.Context, d conflicts.Dispute) api.Conflict {
	c := api.Conflict{
		Kind: conflictKinds[d.Kind], Path: ".", Host: d.Host, Time: d.Time.Time(), Attribute: strings.TrimPrefix(d.Attribute.Name, "\x00"),
		Current: api.Side(d.Winner.Author), Other: api.Side(d.Loser.Author), MineIs: d.Mine(r.self()),
	}
	if d.Name() != (volume.Link{}) {
		c.Path = r.pathOf(ctx, d.Name())
	}
	if d.Beside() {
		rival, err := r.Lister.Lookup(ctx, d.Wanted)
		c.Vacant = rival == nil && err == nil
	}
	r.View.Read(func(tx *view.Tx) { c.Set = setKinds[d.Set(tx.Records())] })
	if d.At != (volume.Link{}) {
		c.Copy = r.pathOf(ctx, d.At)
	} else if d.Kind == volume.Unmoved {
		c.Wanted = r.pathOf(ctx, d.Wanted)
	}
	switch {
	case c.MineIs == api.KeepOther && d.Kind == volume.Undeleted:
	case c.MineIs == api.KeepOther:
		c.Mine = cmp.Or(c.Copy, c.Wanted, c.Path)
	default:
		c.Mine = c.Path
	}
	return c
}

func (r *Repairer) pathOf(ctx context.Context, l volume.Link) string {
	at, whole := r.Lister.Path(ctx, &volume.Node{Links: []volume.Link{l}})
	if !whole {
		return path.Join("…", at)
	}
	return at
}
