package outbox

import (
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A Place is kept in the order for a save that is not built yet. Nothing after it leaves
// the host until the save has taken it, so that no host sees later work without the save.
type Place struct {
	node volume.ID
	path string
	// set is the anchor of the file's set, or zero.
	set volume.ID
	// saves has a number for each save that the place stands for. Only the last will be built.
	saves []uint64
	// since is as in an Entry.
	since uint64
	// why says that the save cannot be built for now, and overdue that the rest has waited for its set long enough.
	// In both cases the rest may pass, except for the file's set.
	why     error
	overdue bool
	// taken says that an entry has the save.
	taken bool
}

// reach is the number of the place's first save, and number that of its last.
func (p *Place) reach() uint64  { return p.saves[0] }
func (p *Place) number() uint64 { return p.saves[len(p.saves)-1] }

// Reserve keeps a place at the end, or with a number that a place had before a restart.
func (o *Outbox) Reserve(node, set volume.ID, path string, number uint64) *Place {
	o.mu.Lock()
	defer o.mu.Unlock()
	recovered := number != 0
	if !recovered || o.isTaken(number) {
		number = o.nextPlace()
	}
	if recovered {
		// The numbers of its earlier saves are not stored.
		o.tieNow(node, firstNumber, number)
	}
	p := &Place{node: node, set: set, path: path, saves: []uint64{number}, since: number}
	o.last = max(o.last, number)
	o.filePlace(p, +1)
	return p
}

// tieNow is tie for a change that stores nothing else. If the write fails, the tie holds until a restart.
func (o *Outbox) tieNow(node volume.ID, first, last uint64) {
	b := kv.Batch{Need: kv.Promised}
	o.tie(node, first, last, &b)
	_ = o.write(&b)
}

// nextPlace leaves the number before it free, for Split.
func (o *Outbox) nextPlace() uint64 {
	o.last += 2
	return o.last
}

func (x *index) isTaken(number uint64) bool {
	_, entry := x.entries.Get(number)
	_, awaited := x.awaited.Get(number)
	_, passed := x.passed.Get(number)
	debt := x.owed.from(number)
	return entry || awaited || passed || debt != nil && debt.number == number
}

// Split makes two places of p, which is one of them: one for a save that has been built, and one for a newer save that
// came meanwhile. The older has all that was saved up to a mark. Work that came after the newer stays behind it.
func (o *Outbox) Split(p *Place, mark uint64) (older, newer *Place) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.filePlace(p, -1)
	older, newer = &Place{node: p.node, set: p.set, path: p.path, since: p.since}, p
	built, _ := slices.BinarySearch(p.saves[:len(p.saves)-1], mark+1)
	if p.number() > mark {
		// Otherwise a file that is saved faster than it is built would keep a sync waiting for ever.
		newer.since = max(p.since, mark+1)
	}
	switch before := p.reach() - 1; {
	case built > 0:
		older.saves, newer.saves = slices.Clone(p.saves[:built]), p.saves[built:]
	case before != 0 && !o.isTaken(before):
		older.saves = []uint64{before}
	default:
		older.saves, newer.saves = p.saves, []uint64{o.nextPlace()}
	}
	newer.overdue = false
	o.filePlace(older, +1)
	o.filePlace(newer, +1)
	return older, newer
}

// Rejoin undoes a Split.
func (o *Outbox) Rejoin(older, newer *Place) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.filePlace(older, -1)
	o.filePlace(newer, -1)
	newer.since, newer.saves = older.since, slices.Concat(older.saves, newer.saves)
	o.filePlace(newer, +1)
	o.moved.Raise()
}

// Postpone lets a place stand for a newer save too, which comes after all work so far.
func (o *Outbox) Postpone(p *Place) {
	o.mu.Lock()
	defer o.mu.Unlock()
	// Split looks only at the saves that came while one version was built.
	const remembered = 1 << 16
	if len(p.saves) == remembered {
		p.saves = slices.Delete(p.saves, 1, remembered/2)
	}
	p.saves = append(p.saves, o.nextPlace())
	if !o.places[p] {
		o.filePlace(p, +1)
	}
}

// NumberOf returns the number of a place.
func (o *Outbox) NumberOf(p *Place) uint64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	return p.number()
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
	if !o.places[p] {
		return
	}
	o.filePlace(p, -1)
	if !p.taken {
		o.tieNow(p.node, p.reach(), o.last)
	}
	o.moved.Raise()
}

func (o *Outbox) filePlace(p *Place, by int) {
	if o.places[p] == (by > 0) {
		return
	}
	list := &o.awaited
	if p.why != nil || p.overdue {
		list = &o.passed
		o.dissolveJam()
	}
	if p.why == nil {
		o.unbuilt.add(p.node, by)
	}
	if by > 0 {
		o.places[p] = true
		list.Set(p.reach(), p)
	} else {
		delete(o.places, p)
		list.Delete(p.reach())
	}
}

// awaitsBuild reports whether an entry must stay here until a save has taken its place: one
// before it, or one that it is tied to. An empty file's creation waits too, or other hosts would see the file empty.
func (o *Outbox) awaitsBuild(e *Entry) bool {
	first, _, some := o.awaited.Min()
	if !some || e.sealed {
		return false
	}
	empty := e.op.Kind == volume.OpCreate && e.op.New.Content.Size == 0
	return o.tiedUpTo(e) >= first || empty && o.unbuilt[e.op.Node] > 0
}

// awaitedBySet returns a place that other work may pass, but not this entry of the same set, or nil.
func (o *Outbox) awaitedBySet(e *Entry) (place *Place) {
	if e.set().IsZero() || e.sealed {
		return nil
	}
	last := o.tiedUpTo(e)
	o.passed.Scan(func(reach uint64, p *Place) bool {
		if reach <= last && p.set == e.set() {
			place = p
		}
		return reach < last && place == nil
	})
	return place
}

// followers lists the entries that name a node and come after a place, unless some of those have passed it.
func (o *Outbox) followers(node volume.ID, place *Place) []*Entry {
	list := o.byNode[node]
	first := slices.IndexFunc(list, func(e *Entry) bool { return e.number > place.number() })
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
	followed := len(list) > 0 && list[len(list)-1].number > place.number()
	followers := o.followers(update.Node, place)
	update.To = nameBefore(followers, &update)
	e.op, e.since, p.place = &update, place.since, place
	// The save that this one builds on may have gone to the end since the place was kept.
	followsBase := slices.ContainsFunc(followers, func(e *Entry) bool {
		return e.op.WritesContent() && e.op.New.Content == update.Base.Content
	})
	// The forecast of a conflict holds only at the end. In a set, the order matters more.
	rewritten := slices.ContainsFunc(followers, func(e *Entry) bool { return e.op.WritesContent() })
	switch {
	case followsBase, !e.forecast.Clean && update.In == nil && (len(followers) == 0 || rewritten):
		o.append(p, e)
		return
	case e.forecast.Clean && (!followed || list[0].op.Kind == volume.OpCreate && o.open(list[0])):
		e = o.merge(p, e, list)
	}
	if e == nil {
		return
	}
	e.since = min(e.since, place.since)
	o.appendAt(p, e, place.number())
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

// InTransit reports whether an earlier version of a node is on its way to the
// home, so that the next can wait to be built. It cannot if other work waits for it.
func (o *Outbox) InTransit(node volume.ID) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if _, last, some := o.line.Max(); some && last.op.Node != node && o.awaitsBuild(last) {
		return false
	}
	return slices.ContainsFunc(o.byNode[node], func(e *Entry) bool {
		return !o.awaitsBuild(e) && (e.state == sending || e.state == ready && e.behind == nil)
	})
}
