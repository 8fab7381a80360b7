package judge

import (
	"fmt"
	"slices"
)

// contentIsKept is clause 1. It also holds for a file that a host moved, linked or chose to keep.
func (t *trial) contentIsKept() error {
	for _, s := range t.surely {
		if s.wrote != "" && !t.present[s.wrote] && !t.some(func(later *step) bool { return later.maySee(s) && later.gaveUp(s.wrote) }) {
			return fmt.Errorf("%.40q is lost, though no host that had seen it gave it up", s.wrote)
		}
		for _, data := range s.kept() {
			line := t.from(data)
			dropped := func(later *step) bool {
				return later.maySee(s) && slices.ContainsFunc(later.dropped, func(gone string) bool { return t.related(gone, data) })
			}
			if !t.anyPresent(line) && !t.some(dropped) {
				return fmt.Errorf("%.40q is lost, though host %d had kept it by %v", data, s.host, s)
			}
		}
	}
	return nil
}

// kept returns the contents that a step has shown to be wanted, other than by writing them.
func (s *step) kept() (contents []string) {
	for _, n := range s.gave {
		if !n.folder {
			contents = append(contents, n.data)
		}
	}
	for _, data := range s.sides {
		if !s.unclear && !slices.ContainsFunc(s.took, func(n naming) bool { return n.data == data }) {
			contents = append(contents, data)
		}
	}
	return contents
}

func (s *step) String() string {
	if s.repair {
		return "repair " + s.call.Path
	}
	return s.call.String()
}

// namesStay is clause 2. A conflict name will do, since clause 4 then has that listed.
func (t *trial) namesStay() error {
	for _, s := range t.surely {
		for _, n := range s.gave {
			if !n.folder && !t.stands(n) && !t.removed(s, n) {
				return fmt.Errorf("%s is gone, though host %d gave that name to %.40q and no host that had it removed it", n.path, s.host, n.data)
			}
		}
	}
	return nil
}

// stands reports whether a name, or a conflict name for it, is shown with its file or a folder.
func (t *trial) stands(n naming) bool {
	return slices.ContainsFunc(t.paths, func(at string) bool {
		f := t.Tree[at]
		return t.sameName(at, n.path) && (n.folder && f.Kind == Folder || t.related(f.Data, n.data))
	})
}

// removed reports whether a step that did not come before s took the name that s gave.
func (t *trial) removed(s *step, n naming) bool {
	return t.some(func(other *step) bool {
		return other != s && !s.saw(other) && slices.ContainsFunc(other.took, func(gone naming) bool {
			return t.sameName(gone.path, n.path) && (n.folder && gone.folder || t.related(gone.data, n.data))
		})
	})
}

// contentIsWhereWritten is clause 3. Content may be under a name that its writer
// had for the file, one that another host has given the file without the writer's
// knowledge, or one that a conflict or its repair has given it. A write to a conflict
// copy goes with that version, which the server may have ordered first.
func (t *trial) contentIsWhereWritten() error {
	for _, at := range t.paths {
		f, name := t.Tree[at], lastName(at)
		wroteHere := func(write *step) bool {
			if write.wrote != f.Data {
				return false
			}
			return !t.known.surely.has(write.number) || isCopy(at) || listedAt(t.Sight, at) ||
				slices.ContainsFunc(write.names, func(known string) bool { return lastName(known) == name || isCopy(known) }) ||
				t.some(func(s *step) bool {
					chose := s.repair && t.touches(s, at) && t.sameFile(s, write)
					return chose || !write.saw(s) && slices.ContainsFunc(s.gave, func(n naming) bool { return lastName(n.path) == name && t.related(n.data, f.Data) })
				})
		}
		if f.Kind != Folder && !t.some(wroteHere) {
			return fmt.Errorf("%s holds %.40q, which nobody wrote to it", at, f.Data)
		}
	}
	return nil
}

// nothingReplacedIsShown is clause 7.
func (t *trial) nothingReplacedIsShown() error {
	for _, s := range t.surely {
		if s.replaced != "" && t.present[s.replaced] && t.unique(s.replaced) && t.anyPresent(t.from(s.wrote)) && !t.some(t.splits(s.replaced)) {
			return fmt.Errorf("%.40q is shown, though host %d has replaced it", s.replaced, s.host)
		}
		for _, data := range s.dropped {
			meddles := func(other *step) bool {
				return mayBeApart(s, other) && t.sameFile(s, other) && (len(other.namings) > 0 || other.repair || other.wrote != "")
			}
			if t.present[data] && !s.inConflict && t.unique(data) && !t.some(meddles) && !t.some(t.splits(data)) {
				return fmt.Errorf("%.40q is shown, though host %d has deleted it and nobody else has touched it", data, s.host)
			}
		}
	}
	return nil
}

// splits matches the repairs that may have made two files of one.
func (t *trial) splits(data string) func(*step) bool {
	return func(s *step) bool { return s.split && t.related(s.subject, data) }
}
