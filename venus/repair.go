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

	"github.com/caravanfs/caravanfs/internal/core/volume"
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

// Repair settles the conflicts whose Path or Copy is given, and returns the first. It also
// dismisses the path's rejected changes. It is a change like any other: it works offline, and
// what it drops stays if another host has meanwhile changed that, or chosen to keep it.
func (v *Venus) Repair(ctx context.Context, at string, keep Keep) (Conflict, error) {
	if err := keep.Check(); err != nil {
		return Conflict{}, err
	}
	settled, err := v.repair(ctx, at, keep)
	if err == nil || errors.Is(err, conflicts.ErrNone) {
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
	// Dismissed counts the rejected changes that are no longer listed.
	Dismissed int `json:"dismissed"`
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
			case !errors.Is(err, conflicts.ErrNone) || strings.HasPrefix(c.Path, "…"):
				done.Left = append(done.Left, Refusal{c.Path, err.Error()})
			}
		}
	}
	slices.Reverse(done.Settled)
	slices.Reverse(done.Left)
	var err error
	done.Dismissed, err = v.dismiss(within)
	return done, cmp.Or(err, v.tree.handles.drain(ctx))
}

func (v *Venus) repair(ctx context.Context, at string, keep Keep) (Conflict, error) {
	name, err := v.linkAt(ctx, at)
	if err != nil {
		return Conflict{}, err
	}
	first, wanted, err := v.survey(name)
	if err != nil {
		return Conflict{}, err
	}
	settled := v.describe(ctx, first)
	for _, l := range wanted {
		// The rival must be known, and so must the folder that it is in.
		if _, err := v.lister.Node(ctx, l.Dir); err != nil {
			return settled, err
		} else if _, err := v.lister.Lookup(ctx, l); err != nil {
			return settled, err
		}
	}
	dropped, err := v.settle(name, keep)
	for _, l := range dropped {
		settled.Dropped = append(settled.Dropped, v.pathOf(ctx, l))
	}
	return settled, err
}

// linkAt returns the name at the end of a path. The top folder has the zero name.
func (v *Venus) linkAt(ctx context.Context, at string) (volume.Link, error) {
	if v.options.Snapshot != "" {
		return volume.Link{}, conflicts.ErrNone
	} else if at == "" || at == "." {
		return volume.Link{}, nil
	}
	folder, err := v.lister.Resolve(ctx, path.Dir(at))
	if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ENOTDIR) {
		return volume.Link{}, conflicts.ErrNone
	} else if err != nil {
		return volume.Link{}, err
	}
	name := volume.Link{Dir: folder.ID, Name: path.Base(at)}
	_, err = v.lister.Lookup(ctx, name)
	return name, err
}

// survey returns the first dispute about a name, and the other names that the node there has wanted.
func (v *Venus) survey(name volume.Link) (first conflicts.Dispute, wanted []volume.Link, err error) {
	v.view.Lock()
	defer v.view.Unlock()
	disputing, err := v.view.Disputing(name)
	if err != nil {
		return first, nil, err
	}
	c, err := conflicts.At(v.view.Records(), name, disputing, true)
	if len(c) == 0 {
		return first, nil, cmp.Or(err, conflicts.ErrNone)
	}
	if n, _ := v.view.Child(name); n != nil {
		for _, conflict := range n.Conflicts {
			if conflict.Wanted != (volume.Link{}) {
				wanted = append(wanted, conflict.Wanted)
			}
		}
	}
	return c[0], wanted, nil
}

// settle settles all the conflicts about a name or none, and returns the names of what it has dropped.
func (v *Venus) settle(name volume.Link, keep Keep) (dropped []volume.Link, err error) {
	v.view.Lock()
	defer v.view.Unlock()
	request := conflicts.Request{Name: name, Keep: conflicts.Keep(keep), Me: v.self(), Sign: v.author.sign}
	request.Disputing, err = v.view.Disputing(name)
	if err != nil {
		return nil, err
	}
	repairs, err := request.Plan(v.view.Records())
	for _, repair := range repairs {
		done, err := v.view.Do(v.author.sign(repair.Op), view.Free)
		v.tree.handles.observe(done.Changes)
		if err != nil || done.Outcome == volume.Refused {
			return dropped, orErrno(err, syscall.ESTALE)
		}
		dropped = append(dropped, repair.Dropped...)
	}
	return dropped, err
}

// A Rejection is a change of this host's that the home would not make, or a version that the home has lost.
type Rejection struct {
	Path string `json:"path"`
	// Change is "creation", "change", "link", "deletion", "move" or "repair".
	Change string    `json:"change"`
	Time   time.Time `json:"time"`
	// Kept says that the file's content has been given a conflict name beside Path.
	Kept bool `json:"kept"`
	// Lost says that the home had this version of the file and has lost it, as by a restore, and that this host lacks it.
	Lost bool `json:"lost"`
}

var changeNames = map[volume.OpKind]string{
	volume.OpCreate: "creation", volume.OpUpdate: "change", volume.OpLink: "link", volume.OpRemove: "deletion",
	volume.OpRename: "move", volume.OpExchange: "move", volume.OpGroup: "repair",
}

// rejections needs the view's lock.
func (v *Venus) rejections() []Rejection {
	noted, _ := v.view.Rejections()
	all := make([]Rejection, len(noted))
	for i, r := range noted {
		all[i] = Rejection{r.Path, changeNames[r.Kind], r.Time.Time(), r.Kept, r.Lost}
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
