// Package judge says whether hosts that worked apart have met without harm. It
// shares nothing with the rules that it judges, and imports none of the product.
//
// It keeps a plain POSIX tree for each host, and checks each call against that.
// Whenever a host learns of others' work, it judges the tree that the host then
// shows, only by what the hosts did and by what each had seen when it did so:
//
//  1. Content that a host wrote is in some file, unless a host that had seen it gave it up.
//  2. A name that a host gave to content stays, unless a host that had that name removed it.
//  3. No file holds content that was not written to it.
//  4. When an intention gave way a conflict is listed, and none is where no two steps clashed.
//  5. Which contents survive does not depend on the order of arrival.
//  6. Work on different files gives exactly what doing it in turn gives.
//  7. Nothing is shown that has since been replaced, also when work comes late or twice.
//
// Two things are left open. A clash that later steps have made moot may or may not be
// listed. And a version that was both written and deleted before it reached the server
// may or may not be what stands under a name that another host gave the file.
//
// It follows files by their content, so no file may be empty.
package judge

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"
)

// A Sight is all that a host shows.
type Sight struct {
	Tree      Tree
	Conflicts []Conflict
}

// A Conflict is one that a host lists. Copy may be empty.
type Conflict struct{ Path, Copy string }

// A Judge follows one history. It is not safe for concurrent use.
type Judge struct {
	hosts []host
	steps []*step
	// open has the writes whose files are not closed yet, and doubtful the steps that a fault may have undone.
	open, doubtful set
	// start is the last tree that all hosts had, and before the steps that led to it.
	start  Tree
	before set
	lineage
	// passed is the last sight that was judged. Hosts that have met show it again.
	passed struct {
		Sight
		known Knowledge
		steps int
	}
}

type host struct {
	Sight
	knows Knowledge
	// vacated has the content that each name held when the host took it, since it last sent anything.
	vacated map[string]string
}

// New returns a judge of hosts that start with an empty volume.
func New(hosts int) *Judge {
	j := &Judge{hosts: make([]host, hosts), start: Tree{}, lineage: newLineage()}
	for i := range j.hosts {
		j.hosts[i].Tree = Tree{}
	}
	return j
}

// Fork returns a judge that goes on from the same history by itself.
func (j *Judge) Fork() *Judge {
	fork := *j
	fork.hosts, fork.steps, fork.lineage = slices.Clone(j.hosts), slices.Clone(j.steps), j.clone()
	for i := range fork.hosts {
		h := &fork.hosts[i]
		h.Tree, h.vacated = h.Tree.clone(), maps.Clone(h.vacated)
	}
	return &fork
}

// Sight returns what a host should show now. The caller does not change it.
func (j *Judge) Sight(h int) Sight { return j.hosts[h].Sight }

// Do judges the result of a call, and notes what the call did.
func (j *Judge) Do(h int, c Call, result error) error {
	tree := j.hosts[h].Tree
	objections := tree.objections(c)
	if errno, _ := errors.AsType[syscall.Errno](result); slices.Contains(objections, errno) {
		return nil
	} else if result != nil || len(objections) > 0 {
		return fmt.Errorf("%v gave %v, and POSIX has the errors %v", c, result, objections)
	}
	j.add(h, newStep(tree, c))
	tree.apply(c)
	return nil
}

func (j *Judge) add(h int, s *step) {
	host := &j.hosts[h]
	s.number, s.host, s.knew, s.inConflict = len(j.steps), h, host.knows, len(host.Conflicts) > 0
	s.overConflict = s.replaced != "" && listedAt(host.Sight, s.call.Path)
	for _, c := range host.Conflicts {
		if s.call.Verb == Unlink && c.Copy == s.call.Path && host.Tree[c.Path] != nil {
			s.spared = append(s.spared, namingOf(host.Tree, c.Path))
		}
	}
	j.steps = append(j.steps, s)
	s.sumUp()
	j.note(s)
	host.knows.surely.add(s.number)
	host.knows.perhaps.add(s.number)
	if s.call.Open || len(s.namings) == 0 && j.changesOpenFile(s) {
		j.open.add(s.number)
	}
	for _, earlier := range j.steps {
		if earlier.host == h || s.maySee(earlier) {
			s.noteReuse(earlier.took)
		}
	}
	if s.call.Verb != Exchange && !s.repair {
		host.noteSaves(s)
	}
}

func (s *step) noteReuse(taken []naming) {
	for _, old := range taken {
		reused := func(n naming) bool { return lastName(n.path) == lastName(old.path) && n.data != old.data }
		if slices.ContainsFunc(s.made, reused) || slices.ContainsFunc(s.gave, reused) {
			s.reuses = append(s.reuses, old.data)
		}
	}
}

func (j *Judge) changesOpenFile(s *step) bool {
	return slices.ContainsFunc(j.steps, func(write *step) bool {
		return j.open.has(write.number) && write.host == s.host && j.related(write.subject, s.subject)
	})
}

func (h *host) noteSaves(s *step) {
	for _, n := range slices.Concat(s.made, s.gave) {
		if old := h.vacated[n.path]; old != "" && s.succeeds == "" && !n.folder {
			s.succeeds = old
		}
	}
	if h.vacated == nil {
		h.vacated = map[string]string{}
	}
	for _, n := range s.took {
		h.vacated[n.path] = n.data
	}
	if s.movesFolder || s.removesFolder {
		clear(h.vacated)
	}
}

func (j *Judge) stepsOf(h int) (own set) {
	for _, s := range j.steps {
		if s.host == h {
			own.add(s.number)
		}
	}
	return own
}

// Closed says that a host has closed the files that it had left open.
func (j *Judge) Closed(h int) { j.open = j.open.without(j.stepsOf(h)) }

// Doubt says that a fault may have undone a host's steps, but for those in safe.
func (j *Judge) Doubt(h int, safe Knowledge) {
	j.doubtful = j.doubtful.with(j.stepsOf(h).without(safe.surely))
	j.hosts[h].knows.surely = j.hosts[h].knows.surely.without(j.doubtful)
	j.Closed(h)
}

// Knows returns what has reached a host, and so can be passed on by it.
func (j *Judge) Knows(h int) Knowledge {
	k := j.hosts[h].knows
	k.surely = k.surely.without(j.open).without(j.doubtful)
	return k
}

// Sent says that some of a host's work may have left it.
func (j *Judge) Sent(h int) { clear(j.hosts[h].vacated) }

// Forget says that a host has lost all it knew, and starts again with an empty cache.
func (j *Judge) Forget(h int) { j.hosts[h] = host{Sight: Sight{Tree: Tree{}}} }

// All returns every step so far.
func (j *Judge) All() (all Knowledge) {
	for _, s := range j.steps {
		all.perhaps.add(s.number)
	}
	all.surely = all.perhaps.without(j.open).without(j.doubtful)
	return all
}

// Expect fails unless a host shows exactly its plain tree.
func (j *Judge) Expect(h int, shown Sight) error {
	if err := shown.Tree.Differs(j.hosts[h].Tree); err != nil {
		return fmt.Errorf("with no news, %w", err)
	} else if len(shown.Conflicts) > 0 && len(j.hosts[h].Conflicts) == 0 {
		return fmt.Errorf("with no news, it lists the conflicts %v", shown.Conflicts)
	}
	j.hosts[h].Conflicts = shown.Conflicts
	return nil
}

// Learn judges what a host shows once some news has reached it. That is its plain tree from then on.
func (j *Judge) Learn(h int, news Knowledge, shown Sight) error {
	host := &j.hosts[h]
	host.knows = host.knows.With(news)
	host.Sight = Sight{shown.Tree.clone(), shown.Conflicts}
	clear(host.vacated)
	return j.Check(j.Knows(h), shown)
}

// Check judges what is shown by one who knows of some steps.
func (j *Judge) Check(k Knowledge, shown Sight) error {
	last := &j.passed
	if last.steps == len(j.steps) && last.known == k && slices.Equal(last.Conflicts, shown.Conflicts) && shown.Tree.Differs(last.Tree) == nil {
		return nil
	}
	t := j.newTrial(k, shown)
	for _, clause := range []func() error{t.isTree, t.contentIsKept, t.namesStay, t.contentIsWhereWritten, t.nothingReplacedIsShown,
		t.calmWorkIsExact, t.modesMerge, t.listsWhatGaveWay, t.listsOnlyClashes} {
		if err := clause(); err != nil {
			return err
		}
	}
	last.Sight, last.known, last.steps = Sight{shown.Tree.clone(), shown.Conflicts}, k, len(j.steps)
	return nil
}

// Together says that every host has all the work so far. It fails unless they show the same.
func (j *Judge) Together() error {
	first := j.hosts[0]
	for h, other := range j.hosts {
		if err := other.Tree.Differs(first.Tree); err != nil {
			return fmt.Errorf("hosts 0 and %d differ: %w", h, err)
		} else if !slices.Equal(other.Conflicts, first.Conflicts) {
			return fmt.Errorf("host 0 lists %v, and host %d lists %v", first.Conflicts, h, other.Conflicts)
		}
	}
	j.start, j.before = first.Tree.clone(), j.All().perhaps
	return nil
}

// Survivors returns the contents of a tree that the order of arrival must not
// affect, given what the server knew before the hosts began to arrive.
func (j *Judge) Survivors(tree Tree, server Knowledge) (contents []string) {
	for _, f := range tree {
		written := slices.ContainsFunc(j.steps, func(s *step) bool { return s.wrote == f.Data && !server.surely.has(s.number) })
		givenUp := slices.ContainsFunc(j.steps, func(s *step) bool { return s.gaveUp(f.Data) })
		if f.Kind != Folder && (!written || !givenUp) {
			contents = append(contents, f.Data)
		}
	}
	slices.Sort(contents)
	return slices.Compact(contents)
}
