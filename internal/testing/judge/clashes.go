package judge

import (
	"fmt"
	"slices"
)

// listsOnlyClashes is the second half of clause 4: each conflict goes back to two steps that could not both be done.
func (t *trial) listsOnlyClashes() error {
	for _, c := range t.Conflicts {
		causes := func(s *step) bool {
			clashes := func(other *step) bool { return mayBeApart(s, other) && (t.hinders(s, other) || t.hinders(other, s)) }
			return t.some(clashes) && t.concerns(s, c)
		}
		if !t.some(causes) {
			return fmt.Errorf("a conflict is listed at %s, though no two steps clashed there", c.Path)
		}
	}
	return nil
}

// concerns reports whether a step may have a part in a conflict.
func (t *trial) concerns(s *step, c Conflict) bool {
	if t.Tree.isFolder(c.Path) || t.Tree.isFolder(c.Copy) {
		return true
	}
	if t.touches(s, c.Path) || t.bearsOn(s, c.Path, t.Tree) || t.bearsOn(s, c.Copy, t.Tree) {
		return true
	}
	// A file that is saved anew takes the conflicts of the old one along, from save to save.
	line := slices.Clone(s.contents)
	inLine := func(old string) bool {
		return slices.ContainsFunc(line, func(data string) bool { return t.related(old, data) })
	}
	return t.some(func(save *step) bool {
		if !slices.ContainsFunc(save.reuses, inLine) {
			return false
		}
		line = append(line, save.contents...)
		return t.bearsOn(save, c.Path, t.Tree)
	})
}

// hinders reports whether a may stand in the way of b, if neither host knew of the other's step.
func (t *trial) hinders(a, b *step) bool {
	if a.repair || len(a.spared) > 0 {
		return t.dependent(a, b) || b.removesFolder || b.movesFolder
	}
	// A save makes a new version of a file, as much as a write does.
	savesOver := b.replaced != "" && a.call.Verb != Exchange && slices.ContainsFunc(a.reuses, func(old string) bool { return t.related(old, b.replaced) })
	return savesOver || t.sameFile(a, b) && t.hindersOnFile(a, b) || t.hindersOnName(a, b) || t.hindersOnFolder(a, b)
}

func (t *trial) hindersOnFile(a, b *step) bool {
	switch {
	case a.wrote != "" && b.wrote != "":
		return a.wrote != b.wrote
	case a.call.Verb == Setxattr && b.call.Verb == Setxattr:
		return a.call.To == b.call.To && a.call.Data != b.call.Data
	case len(a.dropped) > 0 && b.wrote != "":
		return true
	}
	// Two hosts that take names from one file agree only if they do the very same.
	same := a.call == b.call && slices.Equal(a.dropped, b.dropped) && slices.Equal(a.took, b.took)
	return len(a.took) > 0 && len(b.took) > 0 && !same
}

func (t *trial) hindersOnName(a, b *step) bool {
	if a.call.Verb == Setxattr && b.call.Verb == Setxattr && a.subject == "" && b.subject == "" {
		return a.call.To == b.call.To && a.call.Data != b.call.Data
	}
	for _, n := range slices.Concat(a.made, a.gave) {
		contests := func(other naming) bool {
			agree := a.call == b.call && n == other && slices.Equal(a.took, b.took)
			return t.sameName(n.path, other.path) && !agree
		}
		// Equal contents need not be of one file.
		another := !t.related(n.data, b.wrote) || !t.unique(n.data)
		edits := b.replaced != "" && another && slices.ContainsFunc(b.names, func(at string) bool { return t.sameName(n.path, at) })
		if edits || slices.ContainsFunc(b.namings, contests) {
			return true
		}
	}
	return false
}

func (t *trial) hindersOnFolder(a, b *step) bool {
	if a.movesFolder && b.movesFolder {
		return a.call != b.call
	} else if !a.removesFolder {
		return false
	}
	var filled []string
	if b.wrote != "" {
		filled = slices.Clone(b.names)
	}
	for _, n := range slices.Concat(b.made, b.gave) {
		filled = append(filled, n.path)
	}
	return b.movesFolder || slices.ContainsFunc(a.took, func(folder naming) bool {
		return folder.folder && slices.ContainsFunc(filled, func(at string) bool { return t.mayHold(folder.path, at) })
	})
}
