package judge

import (
	"fmt"
	"path"
	"slices"
)

// A trial judges one sight.
type trial struct {
	*Judge
	Sight
	known Knowledge
	// surely has the steps that the sight must reflect, and perhaps all that it may.
	surely, perhaps []*step
	paths           []string
	present         map[string]bool
	// moved has every path that a folder was moved from or to.
	moved []string
}

func (j *Judge) newTrial(k Knowledge, shown Sight) *trial {
	t := &trial{Judge: j, Sight: shown, known: k, paths: shown.Tree.Paths(), present: map[string]bool{}}
	for _, s := range j.steps {
		if !k.perhaps.has(s.number) {
			continue
		}
		t.perhaps = append(t.perhaps, s)
		if k.surely.has(s.number) {
			t.surely = append(t.surely, s)
		}
		if s.movesFolder {
			for _, n := range s.namings {
				t.moved = append(t.moved, plain(n.path))
			}
		}
	}
	for _, f := range shown.Tree {
		t.present[f.Data] = f.Kind != Folder
	}
	return t
}

func (t *trial) isTree() error {
	folders := map[*File]string{}
	for _, at := range t.paths {
		if f := t.Tree[at]; folders[f] != "" {
			return fmt.Errorf("%s and %s are one folder", folders[f], at)
		} else if f.Kind == Folder {
			folders[f] = at
		}
	}
	return nil
}

// some reports whether a step that may have arrived matches.
func (t *trial) some(matches func(*step) bool) bool { return slices.ContainsFunc(t.perhaps, matches) }

func (t *trial) anyPresent(contents []string) bool {
	return slices.ContainsFunc(contents, func(data string) bool { return t.present[data] })
}

// adrift reports whether a path lies in a folder that has been moved, and so may go by other paths.
func (t *trial) adrift(at string) bool {
	at = plain(at)
	return slices.ContainsFunc(t.moved, func(folder string) bool { return below(at, folder) })
}

// sameName reports whether two paths may be one name in one folder, or conflict names for it.
func (t *trial) sameName(a, b string) bool {
	if a == b {
		return true
	}
	a, b = plain(a), plain(b)
	return a == b || path.Base(a) == path.Base(b) && t.adrift(a) && t.adrift(b)
}

// mayHold reports whether a path may lie inside a folder.
func (t *trial) mayHold(folder, at string) bool {
	if below(plain(at), plain(folder)) {
		return true
	}
	return t.adrift(at) && (t.adrift(folder) || slices.Contains(t.moved, plain(folder)) || path.Dir(at) != ".")
}

// sameFile reports whether two steps may have touched one file.
func (t *trial) sameFile(a, b *step) bool {
	others := b.contents
	return slices.ContainsFunc(a.contents, func(data string) bool {
		return slices.ContainsFunc(others, func(other string) bool { return t.related(data, other) })
	})
}

// touches reports whether a step may bear on a path: it changed that name, or a folder above it.
func (t *trial) touches(s *step, at string) bool {
	return slices.ContainsFunc(s.paths, func(other string) bool { return t.sameName(other, at) }) ||
		slices.ContainsFunc(s.namings, func(n naming) bool { return n.folder && t.mayHold(n.path, at) })
}

// dependent reports whether the order of two steps could matter.
func (t *trial) dependent(a, b *step) bool {
	return t.sameFile(a, b) ||
		slices.ContainsFunc(a.paths, func(at string) bool { return t.touches(b, at) }) ||
		slices.ContainsFunc(b.paths, func(at string) bool { return t.touches(a, at) })
}
