package venus

import (
	"cmp"
	"context"
	"errors"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/volume"
	"github.com/caravanfs/caravanfs/venus/internal/conflicts"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A Keep is a choice between the sides of a conflict.
type Keep string

// The choices.
const (
	// KeepMine keeps this user's side. If both are this user's, it keeps this host's.
	KeepMine   Keep = "mine"
	KeepTheirs Keep = "theirs"
	KeepBoth   Keep = "both"
	// KeepCurrent keeps what the path holds now, and KeepOther the side that gave way.
	KeepCurrent Keep = "current"
	KeepOther   Keep = "other"
)

// Check says why k is no choice, if so.
func (k Keep) Check() error { return conflicts.Keep(k).Check() }

var errNoConflict = errors.New("it is not in conflict; see cfs conflicts")

// Repair settles the conflicts whose Path or Copy is given, and returns the first. It also
// dismisses the path's rejected changes. It is a change like any other: it works offline, and
// what it drops stays if another host has meanwhile changed that, or chosen to keep it.
func (v *Venus) Repair(ctx context.Context, at string, keep Keep) (Conflict, error) {
	if err := keep.Check(); err != nil {
		return Conflict{}, err
	}
	settled, err := v.repair(ctx, at, keep)
	if err == nil || errors.Is(err, errNoConflict) {
		if dismissed, failed := v.dismiss(func(path string) bool { return path == at }); dismissed > 0 {
			settled.Path, err = at, failed
		}
	}
	return settled, cmp.Or(err, v.tree.handles.drain(ctx))
}

// Repairs says what RepairAll has done.
type Repairs struct {
	Settled []Conflict `json:"settled"`
	Left    []Refusal  `json:"left"`
}

// A Refusal says why a conflict was not settled.
type Refusal struct {
	Path   string `json:"path"`
	Reason string `json:"reason"`
}

// RepairAll is Repair for each conflict in a folder and below it. It goes on past those that it cannot settle.
func (v *Venus) RepairAll(ctx context.Context, folder string, keep Keep) (Repairs, error) {
	done := Repairs{Settled: []Conflict{}, Left: []Refusal{}}
	if err := keep.Check(); err != nil {
		return done, err
	}
	within := func(at string) bool {
		return folder == "" || folder == "." || at == folder || strings.HasPrefix(at, folder+"/")
	}
	tried := map[string]bool{}
	// Settling one conflict can show another that was listed as part of it.
	for more := true; more; {
		all, err := v.Conflicts(ctx)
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
			switch settled, err := v.repair(ctx, c.Path, keep); {
			case ctx.Err() != nil:
				return done, context.Cause(ctx)
			case err == nil:
				done.Settled = append(done.Settled, settled)
			case !errors.Is(err, errNoConflict) || strings.HasPrefix(c.Path, "…"):
				done.Left = append(done.Left, Refusal{c.Path, err.Error()})
			}
		}
	}
	slices.Reverse(done.Settled)
	slices.Reverse(done.Left)
	_, err := v.dismiss(within)
	return done, cmp.Or(err, v.tree.handles.drain(ctx))
}

func (v *Venus) repair(ctx context.Context, at string, keep Keep) (first Conflict, err error) {
	name, err := v.linkAt(ctx, at)
	if err != nil {
		return first, err
	}
	for settled := 0; ; settled++ {
		c, dropped, err := v.repairNext(ctx, name, keep, settled == 0)
		if errors.Is(err, errNoConflict) && settled > 0 {
			return first, nil
		} else if err != nil {
			return first, err
		} else if settled == 0 {
			first = c
		}
		for _, l := range dropped {
			first.Dropped = append(first.Dropped, v.pathOf(ctx, l))
		}
	}
}

// linkAt returns the name at the end of a path. The top folder has the zero name.
func (v *Venus) linkAt(ctx context.Context, at string) (volume.Link, error) {
	if v.options.Snapshot != "" {
		return volume.Link{}, errNoConflict
	} else if at == "" || at == "." {
		return volume.Link{}, nil
	}
	folder, err := v.lister.Resolve(ctx, path.Dir(at))
	if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ENOTDIR) {
		return volume.Link{}, errNoConflict
	} else if err != nil {
		return volume.Link{}, err
	}
	name := volume.Link{Dir: folder.ID, Name: path.Base(at)}
	_, err = v.lister.Lookup(ctx, name)
	return name, err
}

// repairNext settles one case about a name.
func (v *Venus) repairNext(ctx context.Context, name volume.Link, keep Keep, asCopy bool) (Conflict, []volume.Link, error) {
	v.view.Lock()
	c, err := v.caseAt(name, asCopy)
	v.view.Unlock()
	if err != nil {
		return Conflict{}, nil, err
	}
	described := v.describe(ctx, c[0])
	if wanted := c[0].Wanted; wanted != (volume.Link{}) {
		// The rival must be known, and so must the folder that it is in.
		if _, err := v.lister.Node(ctx, wanted.Dir); err != nil {
			return described, nil, err
		} else if _, err := v.lister.Lookup(ctx, wanted); err != nil {
			return described, nil, err
		}
	}
	v.view.Lock()
	defer v.view.Unlock()
	if c, err = v.caseAt(name, asCopy); err != nil {
		return described, nil, err
	}
	plan, err := c.Plan(v.view.Records(), conflicts.Keep(keep), v.self(), v.author.sign)
	if err != nil {
		return described, nil, err
	}
	done, err := v.view.Do(v.author.sign(plan.Op), view.Free)
	v.tree.handles.observe(done.Changes)
	if err == nil && done.Outcome == volume.Refused {
		err = syscall.ESTALE
	}
	return described, plan.Dropped, err
}

// caseAt needs the view's lock.
func (v *Venus) caseAt(name volume.Link, asCopy bool) (conflicts.Case, error) {
	disputing, err := v.view.Disputing(name)
	if err != nil {
		return nil, err
	}
	c, err := conflicts.At(v.view.Records(), name, disputing, asCopy)
	if len(c) == 0 && err == nil {
		err = errNoConflict
	}
	return c, err
}

// A Rejection is a change of this host's that the home would not make.
type Rejection struct {
	Path string `json:"path"`
	// Change is "creation", "change", "link", "deletion", "move" or "group".
	Change string    `json:"change"`
	Time   time.Time `json:"time"`
	// Kept says that the file's content has been given a conflict name beside Path.
	Kept bool `json:"kept"`
}

var changeNames = map[volume.OpKind]string{
	volume.OpCreate: "creation", volume.OpUpdate: "change", volume.OpLink: "link", volume.OpRemove: "deletion",
	volume.OpRename: "move", volume.OpExchange: "move", volume.OpGroup: "group",
}

// rejections needs the view's lock.
func (v *Venus) rejections() []Rejection {
	noted, _ := v.view.Rejections()
	all := make([]Rejection, len(noted))
	for i, r := range noted {
		all[i] = Rejection{r.Path, changeNames[r.Kind], r.Time.Time(), r.Kept}
	}
	return all
}

// dismiss forgets the rejections of the paths that match, and counts them.
func (v *Venus) dismiss(matches func(path string) bool) (int, error) {
	v.view.Lock()
	defer v.view.Unlock()
	noted, err := v.view.Rejections()
	noted = slices.DeleteFunc(noted, func(r view.Rejection) bool { return !matches(r.Path) })
	return len(noted), cmp.Or(err, v.view.Dismiss(noted))
}
