package venus

import (
	"cmp"
	"context"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/conflicts"
)

// A ConflictKind says how two hosts disagreed.
type ConflictKind string

const (
	// BothChanged means that two hosts gave one name different things.
	BothChanged ConflictKind = "both-changed"
	// ChangedAndDeleted means that one host changed, moved or added to what another deleted.
	ChangedAndDeleted ConflictKind = "changed-and-deleted"
	// BothMoved means that two hosts moved a file to different names. It has both.
	BothMoved ConflictKind = "both-moved"
	// NotMoved means that a folder's move gave way to another host's.
	NotMoved ConflictKind = "not-moved"
	// BothSet means that two hosts gave an attribute different values. The later stands.
	BothSet ConflictKind = "both-set"
)

var conflictKinds = map[volume.ConflictKind]ConflictKind{
	volume.Displaced: BothChanged, volume.Diverged: BothChanged, volume.Undeleted: ChangedAndDeleted,
	volume.NamedTwice: BothMoved, volume.Unmoved: NotMoved, volume.Overruled: BothSet,
}

// A Side says who made one side of a conflict, as far as that is known.
type Side struct {
	User string `json:"user,omitempty"`
	Host string `json:"host,omitempty"`
}

// A Conflict waits for a person to choose.
type Conflict struct {
	Kind ConflictKind `json:"kind"`
	// Path is the name in dispute. If the folders above are not cached, it starts with "…".
	Path string `json:"path"`
	// Copy is where the side that gave way was kept, for BothChanged and BothMoved.
	Copy string `json:"copy,omitempty"`
	// Wanted is where the folder was to go, for NotMoved.
	Wanted string `json:"wanted,omitempty"`
	// Attribute is "owner", "group" or the name of an extended attribute, for BothSet.
	Attribute string `json:"attribute,omitempty"`
	// Host and Time belong to the change that arrived later.
	Host string    `json:"host"`
	Time time.Time `json:"time"`
	// Current prevailed, and Other gave way.
	Current Side `json:"current"`
	Other   Side `json:"other"`
	// Vacant says that the side which prevailed has since been moved or deleted, so that only Copy is there.
	Vacant bool `json:"vacant,omitempty"`
	// MineIs is KeepCurrent or KeepOther. It is empty if there is no telling, and KeepMine is then refused.
	MineIs Keep `json:"mine_is,omitempty"`
	// Mine is the path that KeepMine keeps, or empty if it deletes the file. If there is no telling, it is Path.
	Mine string `json:"mine"`
	// Dropped is set by a repair, and has the paths whose history now holds what it dropped.
	Dropped []string `json:"dropped,omitempty"`
}

// Conflicts returns the volume's conflicts in order of path.
func (v *Venus) Conflicts(ctx context.Context) ([]Conflict, error) {
	v.view.Lock()
	disputes, err := v.disputes()
	v.view.Unlock()
	all := make([]Conflict, len(disputes))
	for i, d := range disputes {
		all[i] = v.describe(ctx, d)
	}
	slices.SortFunc(all, func(a, b Conflict) int {
		return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(a.Copy, b.Copy), cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Attribute, b.Attribute))
	})
	return all, err
}

// disputes needs the view's lock. A snapshot's mount has no part in the volume's conflicts.
func (v *Venus) disputes() ([]conflicts.Dispute, error) {
	if v.options.Snapshot != "" {
		return nil, nil
	}
	nodes, err := v.view.Conflicts()
	return conflicts.Among(v.view.Records(), nodes), err
}

func (v *Venus) self() conflicts.Self {
	return conflicts.Self{Author: v.author.Author, Wrote: v.author.wrote}
}

func (v *Venus) describe(ctx context.Context, d conflicts.Dispute) Conflict {
	c := Conflict{
		Kind: conflictKinds[d.Kind], Path: ".", Host: d.Host, Time: d.Time.Time(), Attribute: strings.TrimPrefix(d.Attribute.Name, "\x00"),
		Current: Side(d.Winner.Author), Other: Side(d.Loser.Author), MineIs: Keep(d.Mine(v.self())),
	}
	if d.Name() != (volume.Link{}) {
		c.Path = v.pathOf(ctx, d.Name())
	}
	if d.Beside() {
		rival, err := v.lister.Lookup(ctx, d.Wanted)
		c.Vacant = rival == nil && err == nil
	}
	if d.At != (volume.Link{}) {
		c.Copy = v.pathOf(ctx, d.At)
	} else if d.Kind == volume.Unmoved {
		c.Wanted = v.pathOf(ctx, d.Wanted)
	}
	switch {
	case c.MineIs == KeepOther && d.Kind == volume.Undeleted:
	case c.MineIs == KeepOther:
		c.Mine = cmp.Or(c.Copy, c.Wanted, c.Path)
	default:
		c.Mine = c.Path
	}
	return c
}

func (v *Venus) pathOf(ctx context.Context, l volume.Link) string {
	at, whole := v.lister.Path(ctx, &volume.Node{Links: []volume.Link{l}})
	if !whole {
		return path.Join("…", at)
	}
	return at
}
