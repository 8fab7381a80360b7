package conflicts

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// A listing has a node, and all that is below it, by path.
type listing map[string]*volume.Node

const top = "."

// list returns what a node, which may be nil, has after the steps so far.
func (p *planner) list(n *volume.Node) listing {
	files := listing{}
	var add func(at string, n *volume.Node)
	add = func(at string, n *volume.Node) {
		files[at] = n
		if n.Kind != volume.Dir {
			return
		}
		names, err := p.sets.Names(n.ID)
		p.err = cmp.Or(p.err, err)
		names = slices.AppendSeq(names, maps.Keys(p.now.Names(n.ID)))
		for _, name := range names {
			below := path.Join(at, name)
			if child := p.holder(volume.Link{Dir: n.ID, Name: name}); child != nil && files[below] == nil {
				add(below, child)
			}
		}
	}
	if n != nil {
		add(top, p.node(n.ID))
	}
	return files
}

// below returns the listing of one of the folders.
func (l listing) below(dir string) listing {
	if dir == top {
		return l
	} else if l[dir] == nil {
		return nil
	}
	part := listing{top: l[dir]}
	for at, n := range l {
		if rest, within := strings.CutPrefix(at, dir+"/"); within {
			part[rest] = n
		}
	}
	return part
}

// foldersOf returns, in order, the paths of the folders that are a program's.
func (l listing) foldersOf(records volume.Records, program volume.SetKind) (paths []string) {
	for at, n := range l {
		if n.Kind == volume.Dir && volume.ProgramOf(records, n) == program {
			paths = append(paths, at)
		}
	}
	slices.Sort(paths)
	return paths
}

// alike reports whether two files, either of which may be nil, hold the same.
func alike(a, b *volume.Node) bool {
	if a == nil || b == nil {
		return a == b
	}
	return a.Kind == b.Kind && a.Content == b.Content && a.Target == b.Target
}

// Differences compares the sides of a dispute about a set.
func (d Dispute) Differences(records volume.Records, sets Sets) (all []api.Difference, err error) {
	if !d.Beside() {
		return nil, nil
	}
	p := &planner{now: volume.NewOverlay(records), sets: sets}
	ours, theirs := p.files(p.holder(d.Wanted)), p.files(d.Node)
	if d.Set(records) == volume.Git {
		currentRefs, errCurrent := p.refs(ours)
		otherRefs, errOther := p.refs(theirs)
		for _, name := range namesIn(currentRefs, otherRefs) {
			if currentRefs[name] != otherRefs[name] {
				all = append(all, api.Difference{Name: name, Current: currentRefs[name], Other: otherRefs[name]})
			}
		}
		return all, cmp.Or(p.err, errCurrent, errOther)
	}
	for _, at := range namesIn(ours, theirs) {
		if !alike(ours[at], theirs[at]) {
			all = append(all, api.Difference{Name: at, Current: summary(ours[at]), Other: summary(theirs[at])})
		}
	}
	return all, p.err
}

// files is list, except that it gives a database and its companions under the names that SQLite has for them.
func (p *planner) files(n *volume.Node) listing {
	if n == nil || n.Kind == volume.Dir {
		return p.list(n)
	}
	files := listing{"database": n}
	for _, companion := range companionsOf(p.now, n) {
		suffix, _ := volume.CompanionSuffix(companion.Links[0].Name)
		files[suffix[1:]] = companion
	}
	return files
}

func summary(n *volume.Node) string {
	switch {
	case n == nil:
		return ""
	case n.Kind == volume.Dir:
		return "a folder"
	case n.Kind == volume.Symlink:
		return "a link to " + n.Target
	}
	return fmt.Sprint(n.Content.Size, " bytes")
}

// namesIn returns the keys of two maps, in order.
func namesIn[M ~map[string]V, V any](a, b M) []string {
	names := slices.AppendSeq(slices.Collect(maps.Keys(a)), maps.Keys(b))
	slices.Sort(names)
	return slices.Compact(names)
}
