package venus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/volume"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A ConflictKind says how two hosts disagreed.
type ConflictKind string

const (
	// BothChanged means that two hosts gave one name different things.
	BothChanged ConflictKind = "both-changed"
	// ChangedAndDeleted means that one host changed a file that another deleted.
	ChangedAndDeleted ConflictKind = "changed-and-deleted"
)

// A Conflict waits for a person to choose.
type Conflict struct {
	Kind ConflictKind `json:"kind"`
	// Path is the name in dispute. If the folders above are not cached, it starts with "…".
	Path string `json:"path"`
	// Copy is where the later arrival was kept, for BothChanged.
	Copy string `json:"copy,omitempty"`
	// Host and Time belong to the change that arrived later.
	Host string    `json:"host"`
	Time time.Time `json:"time"`
	// Mine is the path that KeepMine keeps, or empty if it deletes the file. On a
	// host that had no part in the conflict it is Path.
	Mine string `json:"mine"`

	node *volume.Node
}

// Conflicts returns the volume's conflicts in order of path.
func (v *Venus) Conflicts(ctx context.Context) ([]Conflict, error) {
	v.view.Lock()
	nodes, err := v.conflicted()
	v.view.Unlock()
	conflicts := []Conflict{}
	for _, n := range nodes {
		at, whole := v.lister.Path(ctx, n)
		if !whole {
			at = "…/" + at
		}
		c := Conflict{Kind: ChangedAndDeleted, Path: at, Host: n.Conflict.Host, Time: n.Conflict.Time.Time(), Mine: at, node: n}
		if n.Conflict.Kind == volume.Displaced {
			c.Kind, c.Path, c.Copy = BothChanged, path.Join(path.Dir(at), n.Conflict.Name), at
			if !v.author.wrote(n.Conflict.Op) {
				c.Mine = c.Path
			}
		} else if v.author.wrote(n.Conflict.Rival) && !v.author.wrote(n.Conflict.Op) {
			c.Mine = ""
		}
		conflicts = append(conflicts, c)
	}
	slices.SortFunc(conflicts, func(a, b Conflict) int { return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(a.Copy, b.Copy)) })
	return conflicts, err
}

// conflicted needs the view's lock. A snapshot's mount has no part in the volume's conflicts.
func (v *Venus) conflicted() ([]*volume.Node, error) {
	if v.options.Snapshot != "" {
		return nil, nil
	}
	return v.view.Conflicts()
}

// A Keep is a choice between the sides of a conflict.
type Keep string

// The choices.
const (
	KeepMine   Keep = "mine"
	KeepTheirs Keep = "theirs"
	KeepBoth   Keep = "both"
)

// Repair settles the conflict whose Path or Copy is given. It is a change like
// any other: it works offline, and it does nothing if another host has
// meanwhile changed what it would drop.
func (v *Venus) Repair(ctx context.Context, at string, keep Keep) (Conflict, error) {
	if !slices.Contains([]Keep{KeepMine, KeepTheirs, KeepBoth}, keep) {
		return Conflict{}, fmt.Errorf("keep %q: choose mine, theirs or both", keep)
	}
	conflicts, err := v.Conflicts(ctx)
	conflicts = slices.DeleteFunc(conflicts, func(c Conflict) bool { return c.Path != at && c.Copy != at })
	if i := slices.IndexFunc(conflicts, func(c Conflict) bool { return c.Copy == at }); i >= 0 {
		conflicts = conflicts[i : i+1]
	}
	switch {
	case err != nil:
		return Conflict{}, err
	case len(conflicts) == 0:
		return Conflict{}, errors.New("it is not in conflict; see cfs conflicts")
	case len(conflicts) > 1:
		return Conflict{}, errors.New("it has several conflict copies; name the one to settle, as cfs conflicts lists it")
	}
	c := conflicts[0]
	rival, err := v.lister.Lookup(ctx, volume.Link{Dir: c.node.Parent(), Name: c.node.Conflict.Name})
	if err != nil {
		return c, err
	}
	if err := v.apply(c.steps(keep, rival)); err != nil {
		return c, err
	}
	return c, v.tree.handles.drain(ctx)
}

// steps returns the operations that settle c, given what holds the disputed name.
func (c Conflict) steps(keep Keep, rival *volume.Node) []volume.Op {
	n := c.node
	disputed := volume.Link{Dir: n.Parent(), Name: n.Conflict.Name}
	markedIsMine := c.Mine == cmp.Or(c.Copy, c.Path)
	settle := volume.Op{Kind: volume.OpUpdate, Node: n.ID, Base: n.Version, Set: volume.Settle}
	switch {
	case keep == KeepBoth:
		return []volume.Op{settle}
	case markedIsMine != (keep == KeepMine):
		return []volume.Op{{Kind: volume.OpRemove, Node: n.ID, From: n.Links[0], Base: n.Version}}
	case c.Kind == ChangedAndDeleted:
		return []volume.Op{settle}
	}
	rename := volume.Op{Kind: volume.OpRename, Node: n.ID, From: n.Links[0], To: disputed}
	if rival == nil {
		return []volume.Op{rename}
	}
	return []volume.Op{{Kind: volume.OpRemove, Node: rival.ID, From: disputed, Base: rival.Version}, rename}
}

// apply carries out all of the steps or none, here and at the home.
func (v *Venus) apply(steps []volume.Op) error {
	v.view.Lock()
	defer v.view.Unlock()
	group := volume.Op{Kind: volume.OpGroup, Strict: true}
	for _, step := range steps {
		group.Parts = append(group.Parts, v.author.sign(step))
	}
	done, err := v.view.Do(v.author.sign(group), view.Free)
	if err == nil && done.Outcome == volume.Refused {
		return errors.New("that would drop a folder that is not empty, or a version that has just changed; move or delete it by hand, or keep both")
	}
	v.tree.handles.observe(done.Changes)
	return err
}
