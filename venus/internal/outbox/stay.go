package outbox

import (
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// A Stay says why an operation in a set is shown on this host and sent nowhere. Such an entry is
// unsaved, and does not count as pending. A crash, or another host's turn in the set, takes it back.
type Stay uint8

const (
	// Goes is for all other operations.
	Goes Stay = iota
	// Process is for a file that describes a running program. It goes only if it gets a name that means something.
	Process
	// Look is for what a program has rewritten without changing its meaning. It goes with the next real change to the set.
	Look
)

// Stays reports whether the entry is sent nowhere for now.
func (o *Outbox) Stays(e *Entry) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return e.stay != Goes
}

// StayOf returns that of a node's creation, if it is here.
func (o *Outbox) StayOf(node volume.ID) Stay {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.stayOf(node)
}

func (o *Outbox) stayOf(node volume.ID) Stay {
	if list := o.byNode[node]; len(list) > 0 && list[0].op.Kind == volume.OpCreate {
		return list[0].stay
	}
	return Goes
}

// Changes reports whether an entry that names a node is to be sent.
func (o *Outbox) Changes(node volume.ID) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.changes(node)
}

func (o *Outbox) changes(node volume.ID) bool {
	return slices.ContainsFunc(o.byNode[node], func(e *Entry) bool { return e.stay == Goes })
}

// addStaying plans to add an entry that stays. It may cancel only its like, since a crash takes it back.
func (o *Outbox) addStaying(p *plan, e *Entry, a Addition) {
	p.place = a.Place
	switch {
	case !a.Forecast.Clean:
	case a.Op.Kind == volume.OpUpdate && !o.changes(a.Op.Node):
		e = o.merge(p, e, o.byNode[a.Op.Node])
	case a.Deleted != nil && !o.changes(a.Deleted.ID):
		e = o.retire(p, e, a.Deleted)
	}
	if e != nil {
		o.append(p, e)
	}
	for _, added := range p.added {
		added.state, added.stay = unsaved, a.Stay
	}
	// A lock file that becomes git's index is as much of a look as its renaming.
	p.published = slices.DeleteFunc(p.published, func(earlier *Entry) bool {
		if earlier.stay == Process && a.Stay == Look {
			p.looks = append(p.looks, earlier)
		}
		return earlier.stay != Goes
	})
}

// bringAlong completes the plan for a real change with the entries that stay and that it may rest on.
func (o *Outbox) bringAlong(p *plan, a Addition) {
	if len(o.staying) == 0 || len(p.added) == 0 {
		return
	}
	if slices.ContainsFunc(p.gone, func(e *Entry) bool { return e.stay != Goes }) {
		for _, added := range p.added {
			added.state = max(added.state, firstStates[a.When])
		}
	}
	sets := []*volume.SetMark{a.Op.In}
	for _, e := range slices.Concat(p.published, p.gone) {
		if e.stay == Look {
			sets = append(sets, e.op.In)
		}
	}
	for _, set := range sets {
		o.publishLooks(p, set)
	}
}

// HasFolded reports whether a look has rewritten a file of a set, which may be nil, or has removed one.
func (o *Outbox) HasFolded(set *volume.SetMark) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return set != nil && slices.ContainsFunc(o.staying[set.Anchor], func(e *Entry) bool {
		return e.stay == Look && (e.op.Kind == volume.OpRemove || e.op.New.Content.Size > 0)
	})
}

// publishLooks adds to a plan those of one state of a set, which may be nil.
func (o *Outbox) publishLooks(p *plan, set *volume.SetMark) {
	if set == nil {
		return
	}
	for _, e := range o.staying[set.Anchor] {
		if e.stay == Look && e.op.In.Seen == set.Seen && !slices.Contains(p.gone, e) && !slices.Contains(p.published, e) {
			p.published = append(p.published, e)
		}
	}
}

// takeBack plans to drop all that stays in a set.
func (o *Outbox) takeBack(p *plan, set *volume.SetMark) {
	if set == nil {
		return
	}
	for _, e := range o.staying[set.Anchor] {
		if !slices.Contains(p.gone, e) {
			p.gone = append(p.gone, e)
		}
	}
}

func (x *index) noteShown(e *Entry, by int) {
	if !e.sealed || e.op.In == nil || e.source != thisHost {
		return
	}
	switch last := x.shown[e.op.In.Anchor]; {
	case by < 0 && last == e:
		delete(x.shown, e.op.In.Anchor)
	case by > 0 && (last == nil || last.number < e.number):
		x.shown[e.op.In.Anchor] = e
	}
}

// Shown returns this host's last pending operation in a set that may have been seen elsewhere, or zero.
func (o *Outbox) Shown(anchor volume.ID) volume.ID {
	o.mu.Lock()
	defer o.mu.Unlock()
	if e := o.shown[anchor]; e != nil {
		return e.op.ID
	}
	return volume.ID{}
}
