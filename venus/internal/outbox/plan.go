package outbox

import (
	"cmp"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A plan is a change to the outbox that has not happened yet. It is staged in
// a batch, and carried out once that is stored.
type plan struct {
	// gone lists the entries that leave, and added those that join.
	gone, added []*Entry
	// published lists held entries that may now go.
	published []*Entry
	// looks lists entries that stay, and now do so as looks.
	looks []*Entry
	// node is the one whose work the plan takes out of its order, if it does.
	// Reach is then zero, or a number that this goes back to even if no entry leaves.
	node  volume.ID
	reach uint64
	// erased is a node that the home will now never hear of.
	erased volume.ID
	// place is one that the plan takes, and also is what must be written together with it. Either may be nil.
	place *Place
	also  *kv.Batch
}

// An Effect is what a change to the outbox has set free.
type Effect struct {
	// Orphans are the blocks of entries that have left. They stay pinned, for a
	// program that has the file open, until the caller releases them.
	Orphans []content.Piece
	// Untouched lists the nodes that no entry is forecast to change any more.
	Untouched []volume.ID
}

// append puts e at the end.
func (o *Outbox) append(p *plan, e *Entry) {
	o.last++
	o.burst.note(o.last)
	o.appendAt(p, e, o.last)
}

// appendAt gives e a number that is free. The held entries that it rests on must go before it.
func (o *Outbox) appendAt(p *plan, e *Entry, number uint64) {
	e.number, e.since = number, cmp.Or(e.since, number)
	p.added = append(p.added, e)
	for _, op := range e.op.Steps() {
		for _, id := range named(op) {
			for _, earlier := range o.byNode[id] {
				if earlier.isHeld() && !slices.Contains(p.gone, earlier) {
					p.published = append(p.published, earlier)
				}
			}
		}
	}
}

// replace puts e in the place of old.
func (p *plan) replace(old, e *Entry) {
	e.number, e.since = old.number, old.since
	p.gone, p.added = append(p.gone, old), append(p.added, e)
}

// rewritten returns an entry for a changed copy of e's operation.
func (o *Outbox) rewritten(e *Entry, change func(*volume.Op)) *Entry {
	op := *e.op
	change(&op)
	op.ID, op.Stamp = o.author.NextID(), cmp.Or(op.Stamp, e.op.ID)
	forecast := Forecast{Clean: true, Deletes: e.forecast.Deletes, Folders: e.forecast.Folders}
	return &Entry{op: &op, path: e.path, since: e.since, state: queued, forecast: forecast}
}

// inherit makes the new entries answer for all that the plan's work touched, and keep its urgency.
func (p *plan) inherit(touched []volume.ID) {
	touched = slices.Clone(touched)
	for _, gone := range p.gone {
		for _, id := range gone.forecast.Touched {
			if !slices.Contains(touched, id) {
				touched = append(touched, id)
			}
		}
	}
	touched = slices.DeleteFunc(touched, func(id volume.ID) bool { return id == p.erased })
	urgent := slices.ContainsFunc(p.gone, func(e *Entry) bool { return e.urgent })
	for _, e := range p.added {
		e.forecast.Touched, e.urgent = touched, urgent
	}
}

func (p *plan) stage(b *kv.Batch) {
	for _, e := range p.gone {
		if e.state != unsaved {
			b.Delete(e.key())
		}
		if e.Unsure() {
			b.Delete(unsureKey(e.op.ID))
		}
		if e.carried {
			b.Delete(carriedKey(e.op.ID))
		}
	}
	for _, e := range p.added {
		if e.state != unsaved {
			b.Put(e.key(), volume.EncodeOps(e.op))
		}
		if e.Unsure() {
			b.Put(unsureKey(e.op.ID), nil)
		}
	}
	for _, e := range p.published {
		if e.state == unsaved {
			b.Put(e.key(), volume.EncodeOps(e.op))
		}
	}
}

// perform stores a plan of this host's own work, and carries it out.
func (o *Outbox) perform(p *plan) (Effect, error) {
	b := cmp.Or(p.also, new(kv.Batch))
	b.Need = kv.Promised
	p.stage(b)
	o.tiePlan(p, b)
	if err := o.write(b); err != nil {
		return Effect{}, err
	}
	for _, e := range p.added {
		o.pin(e, pinUnsent)
	}
	return o.carryOut(p), nil
}

// carryOut makes a plan so, once it is stored and the content of its new entries is pinned.
func (o *Outbox) carryOut(p *plan) (effect Effect) {
	if p.place != nil {
		p.place.taken = true
	}
	// A save that has joined a held entry keeps its place until that is published.
	if o.places[p.place] && !slices.ContainsFunc(p.added, (*Entry).awaitsRelease) {
		o.filePlace(p.place, -1)
	}
	var touched []volume.ID
	for _, e := range p.gone {
		if !o.has(e) {
			continue
		}
		if e.behind != nil || e.mayJamOthers() {
			o.dissolveJam()
		}
		o.remove(e)
		o.cache.Owe(-e.owed)
		effect.Orphans, touched = append(effect.Orphans, e.blocks...), append(touched, e.forecast.Touched...)
	}
	for _, e := range p.added {
		o.insert(e)
		o.owe(e)
		o.noteTraveller(e)
	}
	for _, e := range p.published {
		o.update(e, func() { e.state, e.stay = queued, Goes })
	}
	for _, e := range p.looks {
		o.update(e, func() { e.stay = Look })
	}
	effect.Untouched = slices.DeleteFunc(touched, func(id volume.ID) bool { return o.touching[id] > 0 })
	return effect
}
