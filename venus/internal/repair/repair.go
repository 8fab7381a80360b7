package repair

import (
	"cmp"
	"context"
	"errors"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/conflicts"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// Repair settles the conflicts whose Path or Copy is given, and returns the first. It also
// dismisses the path's rejected changes. It is a change like any other: it works offline, and
// what it drops stays if another host has meanwhile changed that, or chosen to keep it.
func (r *Repairer) Repair(ctx context.Context, at string, keep api.Keep) (api.Conflict, error) {
	if err := keep.Check(); err != nil {
		return api.Conflict{}, err
	}
	settled, err := r.repair(ctx, at, keep)
	if err == nil || errors.Is(err, conflicts.ErrNone) {
		if dismissed, failed := r.dismiss(func(path string) bool { return path == at }); dismissed > 0 {
			settled.Path, err = at, failed
		}
	}
	return settled, cmp.Or(err, r.Tree.Drain(ctx))
}

// RepairAll is Repair for each conflict in a folder and below it. It goes on past those that it cannot settle.
func (r *Repairer) RepairAll(ctx context.Context, folder string, keep api.Keep) (api.Repairs, error) {
	done := api.Repairs{Settled: []api.Conflict{}, Left: []api.Refusal{}}
	if err := keep.Check(); err != nil {
		return done, err
	}
	within := func(at string) bool { return api.Within(folder, at) }
	tried := map[string]bool{}
	// Settling one conflict can show another that was listed as part of it.
	for more := true; more; {
		all, err := r.Conflicts(ctx)
		if err != nil {
			return done, err
		}
		more = false
		// What lies in a folder comes before the folder, which may have to be empty.
		for _, c := range slices.Backward(all) {
			if tried[c.Path] || !within(c.Path) {
				continue
			}
			tried[c.Path], more = true, true
			switch settled, err := r.repair(ctx, c.Path, keep); {
			case ctx.Err() != nil:
				return done, context.Cause(ctx)
			case err == nil:
				done.Settled = append(done.Settled, settled)
			case !errors.Is(err, conflicts.ErrNone) || strings.HasPrefix(c.Path, "…"):
				done.Left = append(done.Left, api.Refusal{Path: c.Path, Reason: err.Error()})
			}
		}
	}
	slices.Reverse(done.Settled)
	slices.Reverse(done.Left)
	var err error
	done.Dismissed, err = r.dismiss(within)
	return done, cmp.Or(err, r.Tree.Drain(ctx))
}

// prepare finds the name at a path and its first dispute, and brings into the view all that settling it needs.
func (r *Repairer) prepare(ctx context.Context, at string) (name volume.Link, first conflicts.Dispute, err error) {
	name, err = r.linkAt(ctx, at)
	if err != nil {
		return name, first, err
	}
	var wanted []volume.Link
	r.View.Read(func(tx *view.Tx) { first, wanted, err = survey(tx, name) })
	for _, l := range wanted {
		// The rival must be known, and so must the folder that it is in.
		if _, err := r.Lister.Node(ctx, l.Dir); err != nil {
			return name, first, err
		} else if _, err := r.Lister.Lookup(ctx, l); err != nil {
			return name, first, err
		}
	}
	return name, first, err
}

func (r *Repairer) repair(ctx context.Context, at string, keep api.Keep) (api.Conflict, error) {
	name, first, err := r.prepare(ctx, at)
	if err != nil {
		return api.Conflict{}, err
	}
	sets, err := r.takeInventory(ctx, name, keep)
	if err != nil {
		return api.Conflict{}, err
	}
	settled := r.describe(ctx, first)
	request := conflicts.Request{Name: name, Keep: keep, Me: r.self(), Sign: r.Author.Sign, Edited: r.Tree.Edited()}
	var done []conflicts.Repair
	if sets != nil {
		done, err = r.settleSet(ctx, request, sets, at)
	} else {
		r.View.Read(func(tx *view.Tx) { done, err = r.settle(tx, request) })
	}
	for _, repair := range done {
		for _, l := range repair.Dropped {
			settled.Dropped = append(settled.Dropped, r.pathOf(ctx, l))
		}
		r.noteSet(ctx, &settled, repair)
	}
	return settled, err
}

// linkAt returns the name at the end of a path. The top folder has the zero name.
func (r *Repairer) linkAt(ctx context.Context, at string) (volume.Link, error) {
	if r.Syncer.Snapshot != "" {
		return volume.Link{}, conflicts.ErrNone
	} else if at == "" || at == "." {
		return volume.Link{}, nil
	}
	folder, err := r.Lister.Resolve(ctx, path.Dir(at))
	if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ENOTDIR) {
		return volume.Link{}, conflicts.ErrNone
	} else if err != nil {
		return volume.Link{}, err
	}
	name := volume.Link{Dir: folder.ID, Name: path.Base(at)}
	_, err = r.Lister.Lookup(ctx, name)
	return name, err
}

// caseAt returns the next case about a name.
func caseAt(tx *view.Tx, name volume.Link) (conflicts.Case, error) {
	disputing, err := tx.Disputing(name)
	if err != nil {
		return nil, err
	}
	c, err := conflicts.At(tx.Records(), name, disputing, true)
	if len(c) == 0 {
		return nil, cmp.Or(err, conflicts.ErrNone)
	}
	return c, nil
}

// survey returns the first dispute about a name, and the other names that the node there has wanted.
func survey(tx *view.Tx, name volume.Link) (first conflicts.Dispute, wanted []volume.Link, err error) {
	c, err := caseAt(tx, name)
	if err != nil {
		return first, nil, err
	}
	if n, _ := tx.Child(name); n != nil {
		for _, conflict := range n.Conflicts {
			if conflict.Wanted != (volume.Link{}) {
				wanted = append(wanted, conflict.Wanted)
			}
		}
	}
	return c[0], wanted, nil
}

func plan(tx *view.Tx, request conflicts.Request) (_ []conflicts.Repair, err error) {
	request.Disputing, err = tx.Disputing(request.Name)
	if err != nil {
		return nil, err
	}
	return request.Plan(tx.Records())
}

// settle settles all the conflicts about a name or none, and returns the repairs that it has made.
func (r *Repairer) settle(tx *view.Tx, request conflicts.Request) ([]conflicts.Repair, error) {
	repairs, err := plan(tx, request)
	for i, repair := range repairs {
		if err := r.announce(tx, repair); err != nil {
			return repairs[:i], err
		}
	}
	return repairs, err
}

func (r *Repairer) announce(tx *view.Tx, repair conflicts.Repair) error {
	outcome, err := tx.Announce(repair.Op)
	if err == nil && outcome == volume.Refused {
		return syscall.ESTALE
	}
	return err
}
