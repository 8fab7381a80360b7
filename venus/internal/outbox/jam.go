package outbox

import (
	"cmp"
	"fmt"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// A jam is the entries that cannot be committed for a while, and those that
// must not pass them. The others do. Each map has the first jammed entry for its key.
type jam struct {
	nodes, folders, sets map[volume.ID]*Entry
	links                map[volume.Link]*Entry
	// above has the folders in which a change could be the marker that some jammed data is complete.
	above map[volume.ID]*Entry
	// wanted has the names that other hosts' waiting entries will take.
	wanted map[volume.Link]*Entry
	// others is the first of other hosts' entries, and own the first of this host's.
	others, own *Entry
	// strict says that a claim is among the entries.
	strict bool
}

// mayJamOthers holds for the states that can keep other entries in a jam, wherever the entry is itself.
func (e *Entry) mayJamOthers() bool { return e.lacksContent() || e.state == damaged }

// dissolveJam is for a change that may let jammed entries go. The jam forms again when it is next needed.
func (o *Outbox) dissolveJam() {
	o.jam = nil
	for e := range o.jammed.all() {
		o.update(e, func() { e.behind = nil })
	}
}

// firstLacking returns the first entry that lacks content, or nil.
func (o *Outbox) firstLacking() *Entry {
	return earlier(o.byState[seeking].from(0), o.byState[stranded].from(0))
}

func (o *Outbox) formJam() {
	o.jam = &jam{
		nodes: map[volume.ID]*Entry{}, folders: map[volume.ID]*Entry{}, sets: map[volume.ID]*Entry{},
		above: map[volume.ID]*Entry{}, links: map[volume.Link]*Entry{}, wanted: map[volume.Link]*Entry{},
	}
	if o.firstLacking() == nil {
		return
	}
	waiting := false
	for _, e := range o.line.Values() {
		waiting = waiting || e.lacksContent() && o.adopted(e)
		if waiting && o.adopted(e) {
			for _, op := range e.op.Steps() {
				claim(o.jam.wanted, op.To, e)
			}
		}
	}
}

// sortOutJam makes the line and the jam current.
func (o *Outbox) sortOutJam() {
	if o.firstLacking() != nil || o.jam != nil || o.passed.Len()+o.byState[damaged].Len() > 0 {
		for range o.front() {
		}
	}
}

// joinJam reports whether an entry must wait, and if so notes what now waits with it.
// Starts says that the entry has a reason of its own.
func (o *Outbox) joinJam(e *Entry, starts bool) bool {
	if o.jam == nil && (starts || o.firstLacking() != nil) {
		o.formJam()
	} else if o.jam == nil {
		return false
	}
	j, adopted, root := o.jam, o.adopted(e), e
	if !e.lacksContent() {
		if first := j.dependency(e, adopted, o.tiedUpTo(e)); first != nil {
			root = cmp.Or(first.behind, o.firstLacking(), first)
		} else if !starts {
			return false
		}
	}
	o.update(e, func() { e.behind = root })
	if adopted {
		j.others = earlier(j.others, e)
	} else {
		j.own = earlier(j.own, e)
	}
	j.strict = j.strict || e.op.Strict
	// Content that only an absent host has may take weeks, so markers do not wait for that.
	if root.hasUnsent() {
		for _, folder := range e.forecast.Folders {
			claim(j.above, folder, e)
		}
	}
	for _, op := range e.op.Steps() {
		if op.In != nil {
			claim(j.sets, op.In.Anchor, e)
		}
		for _, id := range [...]volume.ID{op.Node, op.Other.Node, op.Mark()} {
			claim(j.nodes, id, e)
		}
		for _, l := range [...]volume.Link{op.From, op.To} {
			claim(j.links, l, e)
			claim(j.folders, l.Dir, e)
		}
	}
	return true
}

// dependency returns the entry for which e must wait, or nil. Last is the end of e's tie.
func (j *jam) dependency(e *Entry, adopted bool, last uint64) *Entry {
	// First counts if it is earlier than e. Whole counts also if it is later and tied, since e would mislead without it.
	var first *Entry
	whole := j.sets[e.set()]
	if adopted {
		first = j.others
	}
	if e.op.Strict {
		// A claim is given up only after all the work that was done under it.
		first = earlier(first, j.own)
	}
	for _, op := range e.op.Steps() {
		if later := j.wanted[op.From]; later != nil && adopted {
			// The first half of a save would make the file vanish for as long as the second waits.
			return later
		}
		for _, other := range [...]*Entry{
			j.nodes[op.Node], j.nodes[op.Other.Node], j.nodes[op.From.Dir], j.nodes[op.To.Dir],
			j.links[op.To], j.folders[op.Node], j.folders[op.Other.Node],
		} {
			first = earlier(first, other)
		}
		if op.Set&volume.Settle != 0 {
			// A repair drops one side of a set only once the other has gained its commits.
			first = earlier(first, j.sets[op.Node])
		}
		for _, other := range [...]*Entry{j.links[op.From], j.above[op.To.Dir], j.markedByLeaving(op)} {
			whole = earlier(whole, other)
		}
	}
	if first != nil && first.number < e.number {
		return earlier(first, whole)
	} else if whole != nil && whole.number <= last {
		return whole
	}
	return nil
}

// markedByLeaving returns the entry for which the name that op takes away could be a marker, or nil.
// A deletion passes content that the home has refused, since it may be what makes the room.
func (j *jam) markedByLeaving(op *volume.Op) *Entry {
	data := j.above[op.From.Dir]
	if data != nil && op.Kind == volume.OpRemove && data.behind.attempt.refusal != nil {
		return nil
	}
	return data
}

// damagedInSet returns an entry of e's set that cannot go, and that e must not go without, or nil.
func (o *Outbox) damagedInSet(e *Entry) *Entry {
	if e.set().IsZero() {
		return nil
	}
	for other := range o.byState[damaged].all() {
		if other.set() == e.set() && other.number <= o.tiedUpTo(e) {
			return other
		}
	}
	return nil
}

// whyStuck says why waiting will not end the jam that an entry has started. It returns nil if that may.
func (o *Outbox) whyStuck(root *Entry) error {
	if root.state == stranded {
		return fmt.Errorf("the change rests on content that cannot be had: %w", root.attempt.why)
	} else if p := o.awaitedBySet(root); p != nil && p.why != nil {
		return fmt.Errorf("the change belongs with one to %s, which cannot be completed: %w", p.path, p.why)
	} else if other := o.damagedInSet(root); other != nil {
		return fmt.Errorf("the change belongs with one to %s, which is damaged", other.path)
	}
	return nil
}

// earlier returns the first of two entries, either of which may be nil.
func earlier(a, b *Entry) *Entry {
	if a == nil || b != nil && b.number < a.number {
		return b
	}
	return a
}

func claim[K comparable](firsts map[K]*Entry, key K, e *Entry) {
	var none K
	if key != none {
		firsts[key] = earlier(firsts[key], e)
	}
}
