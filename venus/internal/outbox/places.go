package outbox

import (
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// A Place is kept in the order for a save that is not built yet. Nothing after it leaves
// the host until the save has taken it, so that no host sees later work without the save.
type Place struct {
	node volume.ID
	path string
	// set is the anchor of the file's set, or zero.
	set volume.ID
	// number and since are as in an Entry.
	number, since uint64
	// why says that the save cannot be built for now. Then the rest may pass, as it passes a jam.
	why error
}

// Reserve keeps a place at the end, or with a number that a place had before a restart.
func (o *Outbox) Reserve(node, set volume.ID, path string, number uint64) *Place {
	o.mu.Lock()
	defer o.mu.Unlock()
	if number == 0 || o.isTaken(number) {
		number = o.nextPlace()
	}
	p := &Place{node: node, set: set, path: path, number: number, since: number}
	o.last = max(o.last, number)
	o.filePlace(p, +1)
	return p
}

// nextPlace leaves the number before it free, for Split.
func (o *Outbox) nextPlace() uint64 {
	o.last += 2
	return o.last
}

func (x *index) isTaken(number uint64) bool {
	_, entry := x.entries.Get(number)
	_, awaited := x.awaited.Get(number)
	_, stalled := x.stalled.Get(number)
	return entry || awaited || stalled
}

// Split makes two places of p, which is one of them: one for a save that has been built, and one for a newer save that
// came meanwhile. The older has all that was saved up to a mark. Work that came after the newer stays behind it.
func (o *Outbox) Split(p *Place, mark uint64) (older, newer *Place) {
	o.mu.Lock()
	defer o.mu.Unlock()
	other, since := new(*p), p.since
	other.why, other.number = nil, p.number-1
	older, newer = other, p
	if other.number == 0 || o.isTaken(other.number) {
		other.number, older, newer = o.nextPlace(), p, other
	}
	if p.number > mark {
		// Otherwise a file that is saved faster than it is built would keep a sync waiting for ever.
		newer.since = max(since, mark+1)
	}
	o.filePlace(other, +1)
	return older, newer
}

// Rejoin undoes a Split of p.
func (o *Outbox) Rejoin(p, older, newer *Place) {
	o.mu.Lock()
	defer o.mu.Unlock()
	p.since = older.since
	for _, part := range []*Place{older, newer} {
		if part != p {
			o.filePlace(part, -1)
		}
	}
	o.moved.Raise()
}

// Postpone moves a place to the end, for a newer save.
func (o *Outbox) Postpone(p *Place) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.filePlace(p, -1)
	p.number = o.nextPlace()
	o.filePlace(p, +1)
	o.moved.Raise()
}

// NumberOf returns the number of a place.
func (o *Outbox) NumberOf(p *Place) uint64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	return p.number
}

// Stall says why a place cannot be taken for now. Nil says that it is being tried again.
func (o *Outbox) Stall(p *Place, why error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.places[p] {
		o.filePlace(p, -1)
		p.why = why
		o.filePlace(p, +1)
		o.moved.Raise()
	}
}

// Cancel gives a place up.
func (o *Outbox) Cancel(p *Place) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.places[p] {
		o.filePlace(p, -1)
		o.moved.Raise()
	}
}

func (x *index) filePlace(p *Place, by int) {
	list := &x.awaited
	if p.why != nil {
		list = &x.stalled
	} else {
		x.unbuilt.add(p.node, by)
	}
	if by > 0 {
		x.places[p] = true
		list.Set(p.number, p)
	} else {
		delete(x.places, p)
		list.Delete(p.number)
	}
}

// awaitsBuild reports whether an entry must stay here until a save has taken its place.
// A file's creation waits too, or other hosts would see the file empty.
func (x *index) awaitsBuild(e *Entry) bool {
	first, _, some := x.awaited.Min()
	return some && !e.sealed && (e.number > first || e.op.Kind == volume.OpCreate && x.unbuilt[e.op.Node] > 0)
}

// followers lists the entries that name a node and come after a place, unless some of those have passed it.
func (o *Outbox) followers(node volume.ID, place *Place) []*Entry {
	list := o.byNode[node]
	first := slices.IndexFunc(list, func(e *Entry) bool { return e.number > place.number })
	if first < 0 || !o.places[place] || slices.ContainsFunc(list[first:], func(e *Entry) bool { return e.sealed }) {
		return nil
	}
	return list[first:]
}

// Followed reports whether an update that takes a place, which may be nil, will go before other work on its node.
func (o *Outbox) Followed(node volume.ID, place *Place) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return place != nil && len(o.followers(node, place)) > 0
}

// takePlace plans to add an update where a place was kept for it. The result is as if it had been added back then.
func (o *Outbox) takePlace(p *plan, e *Entry, place *Place) {
	update, list := *e.op, o.byNode[e.op.Node]
	followed := len(list) > 0 && list[len(list)-1].number > place.number
	followers := o.followers(update.Node, place)
	update.To = nameBefore(followers, &update)
	e.op, e.since, p.place = &update, place.since, place
	switch {
	case !e.forecast.Clean && len(followers) == 0:
		o.append(p, e)
		return
	case e.forecast.Clean && (!followed || list[0].op.Kind == volume.OpCreate && o.open(list[0])):
		e = o.merge(p, e, list)
	}
	if e == nil {
		return
	}
	e.since = min(e.since, place.since)
	o.appendAt(p, e, place.number)
	for _, later := range followers {
		o.showUpdate(p, later, &update)
	}
}

// nameBefore returns a name that an update's file had before some entries.
func nameBefore(entries []*Entry, update *volume.Op) volume.Link {
	given := map[volume.Link]bool{}
	for _, e := range entries {
		for _, op := range e.op.Steps() {
			from, to := op.From, op.To
			if op.Node != update.Node {
				from, to = to, from
			}
			if op.Kind == volume.OpUpdate || !slices.Contains(named(op), update.Node) {
				continue
			} else if from != (volume.Link{}) && !given[from] {
				return from
			}
			given[to] = true
		}
	}
	return update.To
}

// showUpdate plans to tell a later entry of an update that its host had made, but not built.
// If the update meets a conflict, a rename or a new mode then goes to this host's side of it.
func (o *Outbox) showUpdate(p *plan, later *Entry, update *volume.Op) {
	seen := later.op.Other
	if later.op.Node == update.Node {
		seen = later.op.Subject()
	}
	if seen.Node != update.Node || seen.Base != update.Base || later.op.WritesContent() || slices.Contains(p.gone, later) {
		return
	}
	told := o.rewritten(later, func(op *volume.Op) {
		resight(op, update.Node, func(s volume.Sighting) volume.Sighting { return afterUpdate(s, update) })
	})
	told.forecast = later.forecast
	p.replace(later, told)
}

// InTransit reports whether an earlier version of a node is on its way to the home.
func (o *Outbox) InTransit(node volume.ID) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.ContainsFunc(o.byNode[node], func(e *Entry) bool {
		return e.behind == nil && !o.awaitsBuild(e) && (e.state == sending || e.state == ready)
	})
}
