package repair

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/conflicts"
	"github.com/caravanfs/caravanfs/venus/internal/names"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

var setKinds = map[volume.SetKind]api.SetKind{
	volume.Git: api.GitSet, volume.Mercurial: api.MercurialSet, volume.SQLite: api.SQLiteSet, volume.NamedFolder: api.FolderSet,
}

// An inventory has what a plan needs to know of the sides of a set. A plan is made
// while the view stands still and cannot fetch, so all this is brought here before.
type inventory struct {
	// Tx is set while the plan is made.
	*view.Tx
	cache  *cache.Cache
	outbox *outbox.Outbox
	sides  []*volume.Node
	// members has the path of each node in the sides.
	members map[volume.ID]string
	texts   map[content.Ref]string
	// lacking is why some names or texts are not here. It counts only if the plan needs them.
	lacking error
	// stored has the new blocks, which stay pinned until the outbox has pinned them.
	stored []content.Piece
}

// takeInventory returns nil if the next case at a name is not about a set, or if the choice touches no side.
func (r *Repairer) takeInventory(ctx context.Context, name volume.Link, keep api.Keep) (*inventory, error) {
	if keep == api.KeepBoth {
		return nil, nil
	}
	v := &inventory{cache: r.Cache, outbox: r.View.Outbox, members: map[volume.ID]string{}, texts: map[content.Ref]string{}}
	var databases []volume.Link
	err := r.View.With(func(tx *view.Tx) error {
		c, err := caseAt(tx, name)
		if err == nil {
			v.sides, databases = c.Sides(tx.Records()), []volume.Link{c[0].Name()}
		}
		return err
	})
	if len(v.sides) == 0 {
		return nil, err
	}
	var wanted []*volume.Node
	for _, side := range v.sides {
		err := r.Lister.Walk(ctx, side, side.Links[0].Name, -1, true, func(at names.Visit) error {
			v.members[at.ID], v.lacking = at.Path, cmp.Or(v.lacking, at.Unlisted)
			return nil
		})
		if err != nil {
			return nil, err
		}
		databases = append(databases, side.Links...)
	}
	r.View.Read(func(tx *view.Tx) { wanted = v.textsNeeded(tx) })
	r.Supply.Soon(ctx, wanted, api.MostCompared)
	for _, n := range wanted {
		var text bytes.Buffer
		err := content.Copy(&text, n.Content, r.Supply.Open(n, n.Content).Loader(ctx))
		if v.lacking = cmp.Or(v.lacking, err); err == nil {
			v.texts[n.Content] = text.String()
		}
	}
	if !slices.ContainsFunc(v.sides, func(n *volume.Node) bool { return n.Kind == volume.File }) {
		return v, nil
	}
	return v, r.findCompanions(ctx, v, databases)
}

// textsNeeded returns the files that hold refs and the like, in any git folder among the members.
func (v *inventory) textsNeeded(tx *view.Tx) (files []*volume.Node) {
	var folders []string
	for id, at := range v.members {
		if n, _ := tx.Node(id); n.Live() && n.Kind == volume.Dir && volume.ProgramOf(tx.Records(), n) == volume.Git {
			folders = append(folders, at+"/")
		}
	}
	for id, at := range v.members {
		needs := func(folder string) bool {
			within, is := strings.CutPrefix(at, folder)
			return is && conflicts.NeedsText(within)
		}
		if !slices.ContainsFunc(folders, needs) {
			continue
		}
		if n, _ := tx.Node(id); n.Live() && n.Kind == volume.File {
			files = append(files, n)
		}
	}
	return files
}

// findCompanions fails unless it is known of each name whether it exists. A database is unsound without its log.
func (r *Repairer) findCompanions(ctx context.Context, v *inventory, databases []volume.Link) error {
	for _, database := range databases {
		for _, l := range volume.Companions(database) {
			n, err := r.Lister.Lookup(ctx, l)
			if err != nil {
				return fmt.Errorf("there is no telling whether %q exists (%w); try again once the server is in reach", l.Name, err)
			} else if n != nil {
				v.members[n.ID] = l.Name
			}
		}
	}
	return nil
}

// Names implements conflicts.Sets.
func (v *inventory) Names(dir volume.ID) (all []string, err error) {
	if n, err := v.Node(dir); n == nil {
		// The plan itself has made it.
		return nil, err
	}
	if listed, err := v.Listed(dir); !listed {
		return nil, cmp.Or(err, v.whyLacking(dir))
	}
	entries, err := v.Tx.Names(dir)
	for _, entry := range entries {
		all = append(all, entry.Name)
	}
	return all, err
}

// Read implements conflicts.Sets.
func (v *inventory) Read(n *volume.Node) (string, error) {
	if text, here := v.texts[n.Content]; here {
		return text, nil
	}
	return "", v.whyLacking(n.ID)
}

func (v *inventory) whyLacking(id volume.ID) error {
	if v.lacking == nil {
		return errors.New("a side has changed meanwhile (try again)")
	}
	return fmt.Errorf("%q is not cached (%w; try again once the server is in reach)", v.members[id], v.lacking)
}

// Store implements conflicts.Sets.
func (v *inventory) Store(text string) (content.Ref, error) {
	file, err := store(v.cache, []byte(text), &v.stored)
	v.texts[file] = text
	return file, err
}

// Mark implements conflicts.Sets.
func (v *inventory) Mark(m volume.Member) *volume.SetMark {
	mark := v.Tx.Mark(m)
	mark.Shown = v.outbox.Shown(m.Anchor.ID)
	return mark
}

// checkIdle says why the sides must be left alone for now, if so. Written has what programs here are writing.
// It returns the entries for what programs have only looked at, which are no change to a side.
func (v *inventory) checkIdle(written map[volume.ID]bool) (looks []*outbox.Entry, err error) {
	for id := range written {
		anchor, _ := v.Node(id)
		if at, member := v.members[id]; member {
			return nil, fmt.Errorf("a program has %q open for writing; close it first", at)
		} else if anchor != nil && slices.ContainsFunc(anchor.Sides, v.has) {
			return nil, errors.New("a program is still writing to one of its sides; close it first")
		}
	}
	for _, e := range v.outbox.All() {
		op := e.Op()
		if op.In == nil {
			continue
		}
		anchor, _ := v.Node(op.In.Anchor)
		late, _ := volume.Late(v.Records(), op)
		switch {
		case anchor == nil || !v.has(anchor.ID) && !slices.ContainsFunc(anchor.Sides, v.has):
		case v.outbox.StayOf(op.Node) == outbox.Process && v.has(op.Node):
			return nil, fmt.Errorf("a program has locked it with %q; let that finish, or delete the file", v.members[op.Node])
		case v.outbox.Stays(e) && v.has(anchor.ID):
			looks = append(looks, e)
		case late && v.outbox.ForecastOf(e).GivesWay:
			return nil, errors.New("some of this host's work has yet to reach its side; run cfs sync first")
		}
	}
	return looks, nil
}

func (v *inventory) has(id volume.ID) bool { return v.members[id] != "" }

// settleSet is settle for a choice that drops or moves a side of a set. All its operations are stored at once.
func (r *Repairer) settleSet(
	ctx context.Context, request conflicts.Request, sets *inventory, at string,
) (repairs []conflicts.Repair, err error) {
	defer func() { r.Cache.ReleaseAll(sets.stored) }()
	// A file that was closed a moment ago may not be in the outbox yet.
	for id := range r.Tree.Written() {
		if !sets.has(id) {
			continue
		}
		if err := r.Tree.Build(ctx, id); err != nil {
			return nil, err
		}
	}
	written := r.Tree.Written()
	err = r.View.With(func(tx *view.Tx) error {
		sets.Tx, request.Sets = tx, sets
		looks, err := sets.checkIdle(written)
		if len(looks) > 0 {
			err = tx.Abandon(looks)
		}
		if err != nil {
			return err
		}
		repairs, err = plan(tx, request)
		if err != nil {
			return err
		}
		var ops []*volume.Op
		for _, repair := range repairs {
			ops = slices.Concat(ops, repair.Before, []*volume.Op{repair.Op}, repair.After)
		}
		return tx.AnnounceAll(ops, at)
	})
	if err != nil {
		return nil, err
	}
	return repairs, nil
}

// noteSet adds to a settled conflict what its repair has done about a set.
func (r *Repairer) noteSet(ctx context.Context, settled *api.Conflict, repair conflicts.Repair) {
	for _, refs := range repair.Refs {
		at := path.Join(settled.Path, refs.Below)
		settled.Refs = append(settled.Refs, api.Refs{Path: at, Prefix: refs.Prefix, Count: refs.Count})
	}
	for _, l := range repair.Spared {
		settled.Spared = append(settled.Spared, r.pathOf(ctx, l))
	}
}

// compareSets is ReadConflict for a dispute about a set.
func (r *Repairer) compareSets(ctx context.Context, d conflicts.Dispute, sets *inventory) (v api.Versions, err error) {
	v.Conflict = r.describe(ctx, d)
	r.View.Read(func(tx *view.Tx) {
		sets.Tx = tx
		v.Differences, err = d.Differences(tx.Records(), sets)
	})
	if err != nil {
		// What to do about the conflict can still be said.
		v.Differences, v.NoBase = nil, err.Error()
	}
	return v, context.Cause(ctx)
}
