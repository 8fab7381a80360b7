package outbox

import (
	"cmp"
	"iter"
	"slices"

	"github.com/tidwall/btree"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// An ordered is a set of entries in order of number.
type ordered struct{ btree.Map[uint64, *Entry] }

func (s *ordered) from(number uint64) (first *Entry) {
	s.Ascend(number, func(_ uint64, e *Entry) bool {
		first = e
		return false
	})
	return first
}

// after lists the entries whose number is higher. The loop may change the set.
func (s *ordered) after(number uint64) iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		for e := s.from(number + 1); e != nil && yield(e); {
			e = s.from(e.number + 1)
		}
	}
}

// between returns up to most of the entries from one number to another.
func (s *ordered) between(first, last uint64, most int) (entries []*Entry) {
	s.Ascend(first, func(number uint64, e *Entry) bool {
		if number <= last {
			entries = append(entries, e)
		}
		return number < last && len(entries) < most
	})
	return entries
}

func (s *ordered) all() iter.Seq[*Entry] { return s.after(0) }

// An index finds entries, so that no question costs more than its answer.
type index struct {
	entries ordered
	byOp    map[volume.ID]*Entry
	// byNode lists, in order, the entries that name a node itself.
	byNode map[volume.ID][]*Entry
	// vacating lists, in order, the entries that take a name away.
	vacating map[volume.Link][]*Entry
	// inDir counts the entries that change a folder's names, and atName those that mention a name.
	inDir  counts[volume.ID]
	atName counts[volume.Link]
	// touching counts the entries that are forecast to change a node, and troubling those of them that are not clean.
	touching, troubling counts[volume.ID]
	// meeting lists, in order, the entries that are forecast to meet a node.
	meeting map[volume.ID][]*Entry
	// places has those that are kept. Each is in awaited or in passed, by its reach.
	// Unbuilt counts by node those that are being built.
	places          map[*Place]bool
	awaited, passed btree.Map[uint64, *Place]
	unbuilt         counts[volume.ID]

	// The rest follow the entries' states.
	// staying lists by their sets' anchors the entries that stay, which are in none of the other lists.
	staying      map[volume.ID][]*Entry
	stayingCount int
	// shown has this host's last sealed entry in each set.
	shown   map[volume.ID]*Entry
	byState [stateCount]ordered
	// line and jammed have between them the entries that await their commit.
	line, jammed ordered
	// uncarried has the entries that a VA could take.
	uncarried ordered
	// urgent has the urgent entries that are not committed, and uncommittedBytes the blocks of all that are not.
	urgent           ordered
	uncommittedBytes int64
	// unsentBytes counts the blocks of the entries that are sending, and unsentInSet does so for each set.
	unsentBytes int64
	unsentInSet map[volume.ID]int64
	// refusals has the entries that are refused, or are being tried again.
	refusals ordered
	owed     debts
	// naming counts, for each file, the entries whose commit may be under way.
	naming counts[content.Ref]
	// unrecorded is the work that neither a VA nor the home has.
	unrecorded struct{ changes, bytes int64 }
	// carried counts the entries that a VA has, and committedPins the committed ones whose blocks are still pinned.
	carried, committedPins int
}

type counts[K comparable] map[K]int

func (c counts[K]) add(key K, by int) {
	c[key] += by
	if c[key] == 0 {
		delete(c, key)
	}
}

func newIndex() index {
	return index{
		byOp: map[volume.ID]*Entry{}, byNode: map[volume.ID][]*Entry{}, vacating: map[volume.Link][]*Entry{},
		inDir: counts[volume.ID]{}, atName: counts[volume.Link]{}, naming: counts[content.Ref]{},
		touching: counts[volume.ID]{}, troubling: counts[volume.ID]{}, meeting: map[volume.ID][]*Entry{},
		staying: map[volume.ID][]*Entry{}, shown: map[volume.ID]*Entry{},
		places: map[*Place]bool{}, unbuilt: counts[volume.ID]{},
		unsentInSet: map[volume.ID]int64{},
		owed: debts{
			byFile: map[content.Ref]*Entry{}, byNode: map[volume.ID][]*Entry{}, blocks: counts[content.Ref]{},
		},
	}
}

func (x *index) has(e *Entry) bool {
	if e.debt != nil {
		return x.owed.byFile[e.op.New.Content] == e
	}
	return x.byOp[e.op.ID] == e
}

func (x *index) insert(e *Entry) {
	x.byOp[e.op.ID] = e
	x.file(e, +1)
}

func (x *index) remove(e *Entry) {
	delete(x.byOp, e.op.ID)
	x.file(e, -1)
}

// file adds an entry to the index if by is +1, and takes it out if by is -1.
func (x *index) file(e *Entry, by int) {
	x.entries.file(e, by)
	x.list(e, by)
	x.countForecast(e, by)
	for _, op := range e.op.Steps() {
		for _, id := range named(op) {
			fileUnder(x.byNode, id, e, by)
		}
		for _, l := range vacated(op) {
			fileUnder(x.vacating, l, e, by)
		}
		for _, l := range [...]volume.Link{op.From, op.To} {
			x.atName.add(l, by)
			if op.Kind != volume.OpUpdate {
				x.inDir.add(l.Dir, by)
			}
		}
	}
}

func (s *ordered) file(e *Entry, by int) {
	if by > 0 {
		s.Set(e.number, e)
	} else {
		s.Delete(e.number)
	}
}

func fileUnder[K comparable](lists map[K][]*Entry, key K, e *Entry, by int) {
	list := lists[key]
	at, there := slices.BinarySearchFunc(list, e.number, func(other *Entry, number uint64) int {
		return cmp.Compare(other.number, number)
	})
	switch {
	case by > 0 && !there:
		lists[key] = slices.Insert(list, at, e)
	case by < 0 && there && len(list) == 1:
		delete(lists, key)
	case by < 0 && there:
		lists[key] = slices.Delete(list, at, at+1)
	}
}

func (x *index) countForecast(e *Entry, by int) {
	for _, id := range e.forecast.Touched {
		x.touching.add(id, by)
		if !e.forecast.Clean {
			x.troubling.add(id, by)
		}
	}
	for _, id := range e.forecast.Met {
		fileUnder(x.meeting, id, e, by)
	}
}

// list is file for the parts of the index that follow an entry's state.
func (x *index) list(e *Entry, by int) {
	if e.debt != nil {
		x.owed.list(e, by)
		return
	}
	if e.stay != Goes {
		fileUnder(x.staying, e.op.In.Anchor, e, by)
		x.stayingCount += by
		return
	}
	x.byState[e.state].file(e, by)
	x.noteShown(e, by)
	if e.awaitsCommit() && e.behind == nil {
		x.line.file(e, by)
	} else if e.awaitsCommit() {
		x.jammed.file(e, by)
	}
	if e.carried {
		x.carried += by
	} else if e.mayTravel(true) {
		x.uncarried.file(e, by)
	}
	if e.state == committed {
		x.committedPins += by * min(1, len(e.blocks))
		return
	}
	if e.owedAs != nil {
		x.owed.doubled += by
	} else {
		x.uncommittedBytes += int64(by) * e.size
	}
	x.countUnsent(e, by)
	if e.urgent {
		x.urgent.file(e, by)
	}
	if !e.carried {
		x.unrecorded.changes += int64(by)
		x.unrecorded.bytes += int64(by) * e.size
	}
	if e.sealed {
		for _, file := range e.Files() {
			x.naming.add(file, by)
		}
	}
}

func (x *index) countUnsent(e *Entry, by int) {
	if e.attempt.refusal != nil {
		x.refusals.file(e, by)
	}
	if e.state != sending {
		return
	}
	x.unsentBytes += int64(by) * e.size
	if set := e.set(); !set.IsZero() {
		x.unsentInSet[set] += int64(by) * e.size
		if x.unsentInSet[set] == 0 {
			delete(x.unsentInSet, set)
		}
	}
}

func named(op *volume.Op) []volume.ID {
	if op.Other.Node.IsZero() {
		return []volume.ID{op.Node}
	}
	return []volume.ID{op.Node, op.Other.Node}
}

// vacated returns the names that op takes from their nodes.
func vacated(op *volume.Op) []volume.Link {
	switch {
	case op.Kind == volume.OpRename && !op.Other.Node.IsZero():
		return []volume.Link{op.From, op.To}
	case op.Kind == volume.OpRename || op.Kind == volume.OpRemove:
		return []volume.Link{op.From}
	}
	return nil
}
