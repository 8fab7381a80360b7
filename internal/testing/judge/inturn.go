package judge

import (
	"fmt"
	"slices"
)

// calmWorkIsExact is clause 6. It makes the steps since the hosts were last together on
// one plain tree, in turn, but for those that lead to or from a pair whose order matters.
func (t *trial) calmWorkIsExact() error {
	var calm, troubled []*step
	for _, s := range t.perhaps {
		if !t.before.has(s.number) {
			calm = append(calm, s)
		}
	}
	recent := slices.Clone(calm)
	stir := func(matches func(*step) bool) {
		calm = slices.DeleteFunc(calm, func(s *step) bool {
			stirred := matches(s)
			if stirred {
				troubled = append(troubled, s)
			}
			return stirred
		})
	}
	stir(func(s *step) bool {
		return s.repair || !t.known.surely.has(s.number) ||
			slices.ContainsFunc(recent, func(other *step) bool { return mayBeApart(s, other) && t.dependent(s, other) })
	})
	for i := 0; i < len(troubled); i++ {
		stir(func(s *step) bool { return t.dependent(s, troubled[i]) })
	}
	expected := t.start.clone()
	for _, s := range calm {
		if objections := expected.objections(s.call); len(objections) > 0 {
			return fmt.Errorf("%v worked on host %d, and in turn it gives %v", s, s.host, objections)
		}
		expected.apply(s.call)
	}
	err := t.Tree.differsExcept(expected, func(at string) bool {
		return slices.ContainsFunc(troubled, func(s *step) bool { return t.bearsOn(s, at, t.Tree) || t.bearsOn(s, at, expected) })
	})
	if err != nil {
		return fmt.Errorf("no two hosts touched it, yet %w", err)
	}
	return nil
}

// bearsOn reports whether a step may have a part in what a tree has at a path.
func (t *trial) bearsOn(s *step, at string, tree Tree) bool {
	f := tree[at]
	return f != nil && (slices.ContainsFunc(tree.names(f), func(name string) bool { return t.touches(s, name) }) ||
		slices.ContainsFunc(s.contents, func(data string) bool { return t.related(data, f.Data) }))
}

// modesMerge extends clause 6 to the bits of a mode: each is as the only host that changed it has left it.
func (t *trial) modesMerge() error {
	for _, s := range t.surely {
		at, bits := t.onlyFile(s.subject), s.flipped
		if bits == 0 || at == "" {
			continue
		}
		for _, other := range t.perhaps {
			// A chmod also reaches the file that a save has put in its file's place.
			if other != s && (!s.saw(other) || !t.sameFile(s, other)) {
				bits &^= other.flipped
			}
		}
		if wrong := (t.Tree[at].Mode ^ s.call.Mode) & bits; wrong != 0 {
			return fmt.Errorf("%s has the mode %o, which undoes the bits %o of host %d's %v", at, t.Tree[at].Mode, wrong, s.host, s)
		}
	}
	return nil
}

// onlyFile returns a path of the file that has had some content, if that has always been one file and is shown.
func (t *trial) onlyFile(data string) string {
	for version, next := range t.next {
		if len(next) > 1 && t.related(version, data) {
			return ""
		}
	}
	if data == "" || !t.unique(data) || t.some(t.splits(data)) {
		return ""
	}
	// Work on a file that is then deleted may never be sent, even if another host's move keeps the file.
	if t.some(func(s *step) bool {
		return slices.ContainsFunc(s.dropped, func(gone string) bool { return t.related(gone, data) })
	}) {
		return ""
	}
	for _, at := range t.paths {
		if t.related(t.Tree[at].Data, data) {
			return at
		}
	}
	return ""
}
