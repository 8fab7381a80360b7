package outbox

import (
	"iter"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// A jam is the entries that wait for content from another host, and those that
// depend on them. The others pass it. Each map has the first jammed entry for its key.
type jam struct {
	nodes, folders map[volume.ID]*Entry
	links          map[volume.Link]*Entry
	// wanted has the names that other hosts' waiting entries will take.
	wanted map[volume.Link]*Entry
	// others is the first of other hosts' entries, and own the first of this host's.
	others, own *Entry
}

// dissolveJam is for a change that may let jammed entries go. The jam forms again when it is next needed.
func (o *Outbox) dissolveJam() {
	o.jam = nil
	for e := range o.jammed.all() {
		o.update(e, func() { e.behind = nil })
	}
}

// formJam reports whether there is one.
func (o *Outbox) formJam() bool {
	if o.jam != nil || o.byState[seeking].Len()+o.byState[stranded].Len() == 0 {
		return o.jam != nil
	}
	o.jam = &jam{
		nodes: map[volume.ID]*Entry{}, folders: map[volume.ID]*Entry{},
		links: map[volume.Link]*Entry{}, wanted: map[volume.Link]*Entry{},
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
	return true
}

// front lists the leading entries that can be committed now. On its way it takes out of the line those that must wait.
func (o *Outbox) front() iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		jammed := o.formJam()
		for e := range o.line.all() {
			if e.state == seeking && e.attempt.why == nil && !o.adopted(e) {
				// This host's work keeps its order while there is hope.
				return
			}
			if jammed && o.joinJam(e) {
				continue
			}
			if e.state != ready || o.awaitsBuild(e) || !yield(e) {
				return
			}
		}
	}
}

// sortOutJam makes the line and the jam current.
func (o *Outbox) sortOutJam() {
	if o.formJam() {
		for range o.front() {
		}
	}
}

// joinJam reports whether an entry must wait, and if so notes what now waits with it.
func (o *Outbox) joinJam(e *Entry) bool {
	j, adopted := o.jam, o.adopted(e)
	behind := j.dependency(e, adopted)
	if behind == nil {
		return false
	}
	o.update(e, func() { e.behind = behind })
	if adopted {
		j.others = earlier(j.others, e)
	} else {
		j.own = earlier(j.own, e)
	}
	for _, op := range e.op.Steps() {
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

// dependency returns the entry for which e must wait, or nil.
func (j *jam) dependency(e *Entry, adopted bool) *Entry {
	if e.lacksContent() {
		return e
	}
	var first *Entry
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
			j.links[op.From], j.links[op.To], j.folders[op.Node], j.folders[op.Other.Node],
		} {
			first = earlier(first, other)
		}
	}
	if first == nil || first.number > e.number {
		return nil
	}
	return first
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
