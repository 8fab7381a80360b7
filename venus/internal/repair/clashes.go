package repair

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/conflicts"
	"github.com/caravanfs/caravanfs/venus/internal/names"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// Clashes finds the conflicts that a merge would make, from names alone, and changes nothing.
func (r *Repairer) Clashes(ctx context.Context) (clashes []api.Clash, err error) {
	err = r.Syncer.WhileForked(func() error {
		if err := r.Tree.SaveAll(true); err != nil {
			return err
		} else if err := r.LearnLog(ctx); err != nil {
			return err
		} else if err := r.Tree.BuildAll(ctx); err != nil {
			return err
		}
		since, head, err := r.Syncer.LogSince(ctx, r.View.Position())
		if errors.Is(err, remote.ErrFarBehind) {
			return errors.New("too much has changed since the fork to look ahead; cfs merge keeps both sides of every conflict")
		} else if err != nil {
			return err
		}
		r.View.Read(func(tx *view.Tx) { clashes, err = r.rehearse(tx, since, head) })
		return err
	})
	return clashes, err
}

// rehearse applies the pending work on top of the records that have changed at the home.
func (r *Repairer) rehearse(tx *view.Tx, since []*volume.Node, head uint64) ([]api.Clash, error) {
	theirs := volume.NewOverlay(tx.Mirror())
	for _, n := range since {
		theirs.Set(n)
	}
	merged, meant, sets := volume.NewOverlay(theirs), map[volume.ID]volume.ID{}, map[string]bool{}
	for _, e := range r.View.Outbox.All() {
		if r.View.Outbox.Stays(e) {
			continue
		}
		if late, _ := volume.Late(merged, e.Op()); late {
			anchor, _ := volume.Resolve(merged, e.Op().In.Anchor)
			at, _, _ := volume.Path(merged, anchor)
			sets[at] = true
		}
		nodes, _, err := volume.Apply(merged, e.Op())
		if err != nil {
			return nil, err
		}
		for _, n := range nodes {
			merged.Set(n)
		}
		for _, step := range e.Op().Steps() {
			meant[step.Mark()] = step.Node
		}
	}
	var marked []*volume.Node
	for _, id := range merged.IDs() {
		if n, _ := merged.Node(id); n.InConflict() {
			marked = append(marked, n)
		}
	}
	clashes := []api.Clash{}
	for at := range sets {
		clashes = append(clashes, api.Clash{
			Kind: api.BothChanged, Path: at, Mine: at,
			Base: names.PastPath(tx.Mirror().Position().Seq, at), Theirs: names.PastPath(head, at),
		})
	}
	for _, d := range conflicts.Among(merged, marked) {
		old, _ := theirs.Node(d.Node.ID)
		if !old.InConflict() || !slices.ContainsFunc(old.Conflicts, func(c volume.Conflict) bool { return c.ID == d.ID }) {
			clashes = append(clashes, clash(tx, d, meant[d.ID], theirs, head))
		}
	}
	slices.SortFunc(clashes, func(a, b api.Clash) int {
		return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Mine, b.Mine))
	})
	return slices.Compact(clashes), nil
}

// clash describes a dispute that an operation on some node would cause.
func clash(tx *view.Tx, d conflicts.Dispute, meant volume.ID, theirs volume.Records, head uint64) api.Clash {
	c, marked, disputed := api.Clash{Kind: conflictKinds[d.Kind]}, d.Node, d.Name()
	pathIn := func(records volume.Records, ids ...volume.ID) string {
		for _, id := range ids {
			if n, _ := records.Node(id); n.Live() {
				at, _, _ := volume.Path(records, n)
				return at
			}
		}
		return ""
	}
	sides := []volume.ID{marked.ID}
	if d.Beside() {
		rival, _ := theirs.Child(disputed)
		sides = []volume.ID{rival}
	}
	before, _ := tx.Mirror().Child(disputed)
	now, _ := tx.Records().Child(disputed)
	if c.Mine = pathIn(tx.Records(), marked.ID); c.Kind == api.BothChanged {
		c.Mine = pathIn(tx.Records(), meant, now)
	}
	base, other := pathIn(tx.Mirror(), before, meant, marked.ID), pathIn(theirs, sides...)
	if c.Path = cmp.Or(other, c.Mine, base); base != "" {
		c.Base = names.PastPath(tx.Mirror().Position().Seq, base)
	}
	if other != "" {
		c.Theirs = names.PastPath(head, other)
	}
	return c
}
