package judge

import (
	"path"
	"slices"
)

// A step is a call or a repair that succeeded, and what it did to its host's tree.
type step struct {
	number, host int
	call         Call
	// repair says that the step was one, at the call's path.
	repair bool
	// sides has the contents in the conflict that it settled, and split says that it made two files of one.
	sides []string
	split bool
	// spared has the other sides of the conflict copy that it deleted. It may count as keeping them.
	spared []naming
	// unclear says that there is no telling which of those it chose to keep.
	unclear bool
	// knew is what its host had seen, and inConflict says that the host listed some conflict.
	knew       Knowledge
	inConflict bool
	// overConflict says that it wrote to a file that the host listed as in conflict.
	overConflict bool

	// wrote is the content that it left in a file, and replaced what that file held before, if anything.
	wrote, replaced string
	// names are those of the file that it changed.
	names []string
	// subject is the content of that file, and flipped the bits that it changed in the mode.
	subject string
	flipped uint32
	// dropped has the content of the files that lost their last name.
	dropped []string
	// made, gave and took are names: of new files, further or new ones of old files, and lost ones.
	made, gave, took []naming
	// linked says that the file which it moved had further names.
	linked bool
	// succeeds is the content of the file whose name the step gave to another, as a save does.
	succeeds string
	// reuses is the same, however long ago the host took the name from that file.
	reuses []string

	// These sum up the rest: all names added or taken, and every path and content touched.
	namings         []naming
	paths, contents []string
	// movesFolder says that it gave a folder another name, and removesFolder that it deleted one.
	movesFolder, removesFolder bool
}

// A naming is a path and what it holds.
type naming struct {
	path   string
	folder bool
	data   string
}

func namingOf(t Tree, at string) naming { return naming{at, t.isFolder(at), t[at].Data} }

// newStep describes a call to which t has no objection, before it is made.
func newStep(t Tree, c Call) *step {
	s, f := &step{call: c}, t[c.Path]
	switch c.Verb {
	case Write, Append, MakeLink:
		s.describeWrite(t, f)
	case Mkdir:
		s.made = []naming{{path: c.Path, folder: true}}
	case Rmdir, Unlink:
		s.take(t, c.Path)
	case Link:
		s.gave = []naming{{path: c.To, data: f.Data}}
	case Rename, Exchange:
		if f != t[c.To] {
			s.describeMove(t)
		} else {
			s.names = []string{c.Path, c.To}
		}
	case Chmod:
		s.names, s.subject, s.flipped = t.names(f), f.Data, f.Mode^c.Mode
	default:
		s.names, s.subject = t.names(f), f.Data
	}
	return s
}

func (s *step) describeWrite(t Tree, f *File) {
	c := s.call
	if f == nil {
		s.wrote, s.subject, s.names, s.made = c.Data, c.Data, []string{c.Path}, []naming{{path: c.Path, data: c.Data}}
		return
	}
	s.subject, s.names = f.Data, t.names(f)
	if c.Verb == Append {
		s.wrote, s.replaced = f.Data+c.Data, f.Data
	} else if c.Data != f.Data {
		s.wrote, s.replaced = c.Data, f.Data
	}
}

func (s *step) describeMove(t Tree) {
	c := s.call
	moved := namingOf(t, c.Path)
	s.linked = len(t.names(t[c.Path])) > 1
	s.took, s.gave = []naming{moved}, []naming{{c.To, moved.folder, moved.data}}
	if c.Verb == Exchange {
		other := namingOf(t, c.To)
		s.took, s.gave = append(s.took, other), append(s.gave, naming{c.Path, other.folder, other.data})
	} else if t[c.To] != nil {
		s.take(t, c.To)
		s.succeeds = t[c.To].Data
	}
}

func (s *step) take(t Tree, at string) {
	s.took = append(s.took, namingOf(t, at))
	if f := t[at]; f.Kind != Folder && len(t.names(f)) == 1 {
		s.dropped = append(s.dropped, f.Data)
	}
}

// repairStep describes a repair by what it did. Keeping a file counts as giving it its name.
func repairStep(at string, shown Sight, after Tree) *step {
	before := shown.Tree
	s := &step{call: Call{Path: at}, repair: true, names: []string{at}}
	for _, name := range before.Paths() {
		old, now := before[name], after[name]
		if now == nil || now.Kind != old.Kind || now.Data != old.Data {
			s.took = append(s.took, namingOf(before, name))
		}
		if now != nil && len(after.names(now)) != len(before.names(old)) {
			s.names, s.split = append(s.names, name), true
		}
	}
	s.describeSides(shown)
	for _, name := range after.Paths() {
		// As with a rename, a folder's new name says nothing of what is in it.
		carried := slices.ContainsFunc(s.gave, func(n naming) bool { return n.folder && below(name, n.path) })
		if old := before[name]; !carried && (old == nil || old.Kind != after[name].Kind || old.Data != after[name].Data) {
			s.gave = append(s.gave, namingOf(after, name))
		}
	}
	if f := after[at]; f != nil {
		s.subject = f.Data
	}
	for _, gone := range s.took {
		if !gone.folder && after.files(gone.data) < before.files(gone.data) {
			s.dropped = append(s.dropped, gone.data)
		}
	}
	return s
}

func (s *step) describeSides(shown Sight) {
	at := s.call.Path
	mentioning := slices.DeleteFunc(slices.Clone(shown.Conflicts), func(c Conflict) bool { return c.Path != at && c.Copy != at })
	for _, c := range mentioning {
		// A conflict copy that is in several conflicts does not have them all settled at once.
		s.unclear = s.unclear || c.Copy == at && len(mentioning) > 1
		for _, side := range []string{c.Path, c.Copy} {
			if f := shown.Tree[side]; f != nil {
				s.names = append(s.names, side)
			}
			if f := shown.Tree[side]; f != nil && f.Kind != Folder {
				s.sides = append(s.sides, f.Data)
			}
		}
	}
}

// files counts those that hold some content.
func (t Tree) files(data string) int {
	found := map[*File]bool{}
	for _, f := range t {
		if f.Data == data {
			found[f] = true
		}
	}
	return len(found)
}

// saw reports whether the step's host had surely seen another step, and maySee whether it may have.
func (s *step) saw(other *step) bool    { return s.knew.surely.has(other.number) }
func (s *step) maySee(other *step) bool { return s.knew.perhaps.has(other.number) }

// apart reports whether two steps were surely made without knowledge of each other.
func apart(a, b *step) bool { return a != b && !a.maySee(b) && !b.maySee(a) }

// mayBeApart reports whether they may have been.
func mayBeApart(a, b *step) bool { return a != b && !a.saw(b) && !b.saw(a) }

// gaveUp reports whether the step overwrote or deleted some content.
func (s *step) gaveUp(data string) bool {
	return s.replaced == data || slices.Contains(s.dropped, data)
}

func (s *step) sumUp() {
	s.namings = slices.Concat(s.made, s.gave, s.took)
	s.paths, s.contents = slices.Clone(s.names), append([]string{s.subject, s.wrote}, s.sides...)
	if s.call.Verb == Link {
		s.paths = append(s.paths, s.call.Path)
	}
	for _, n := range slices.Concat(s.namings, s.spared) {
		s.paths, s.contents = append(s.paths, n.path), append(s.contents, n.data)
	}
	s.contents = slices.DeleteFunc(s.contents, func(data string) bool { return data == "" })
	moved, taken := folders(s.gave), folders(s.took)
	s.movesFolder, s.removesFolder = moved > 0, taken > moved || s.repair && taken > 0
}

func folders(names []naming) (count int) {
	for _, n := range names {
		if n.folder {
			count++
		}
	}
	return count
}

func lastName(at string) string { return plain(path.Base(at)) }
