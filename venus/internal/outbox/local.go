package outbox

import (
	"cmp"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A Release says when an operation may leave this host.
type Release uint8

const (
	// AtOnce lets it go as soon as it can.
	AtOnce Release = iota
	// WhenPublished saves it, and keeps it here until Publish or a crash.
	WhenPublished
	// WhenSaved does not even save it until an update or Publish follows.
	WhenSaved
)

var firstStates = [...]state{AtOnce: queued, WhenPublished: held, WhenSaved: unsaved}

// An Addition is an operation of this host's.
type Addition struct {
	Op   *volume.Op
	Path string
	When Release
	// Stay, unless it is Goes, counts in place of When. The operation must then be in a set.
	Stay Stay
	// Place is the one that was kept for an update, and Also is what must be written together with it. Either may be nil.
	Place *Place
	Also  *kv.Batch

	Forecast Forecast
	// Deleted is the node whose last name it takes, or nil.
	Deleted *volume.Node
}

// Add stores an operation, or what is left of it once it has cancelled earlier ones.
func (o *Outbox) Add(a Addition) (Effect, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	p, e := &plan{also: a.Also}, &Entry{op: a.Op, path: a.Path, state: firstStates[a.When], forecast: a.Forecast}
	switch {
	case a.Stay != Goes:
		e.state = unsaved
		o.addStaying(p, e, a)
		p.inherit(a.Forecast.Touched)
		return o.perform(p)
	case o.places[a.Place]:
		e.state = queued
		o.takePlace(p, e, a.Place)
		e = nil
	case !a.Forecast.Clean:
		// Later operations may name the conflict copy, so it cannot wait behind them.
		e.state = queued
	case a.Op.Kind == volume.OpUpdate:
		e = o.merge(p, e, o.byNode[a.Op.Node])
	case a.Deleted != nil:
		e = o.retire(p, e, a.Deleted)
	}
	if e != nil {
		o.append(p, e)
	}
	o.bringAlong(p, a)
	p.node, p.reach = a.Op.Steps()[0].Node, o.firstHalf(a.Op)
	if a.Deleted != nil {
		p.node = a.Deleted.ID
	}
	p.inherit(a.Forecast.Touched)
	return o.perform(p)
}

// Save stores what a write to a node rests on: the looks of its set, which may be nil, and its creation. That stays held.
func (o *Outbox) Save(node volume.ID, set *volume.SetMark) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, e := range o.byNode[node] {
		if e.stay == Look && e.op.Kind == volume.OpCreate {
			o.update(e, func() { e.stay = Goes })
		}
	}
	looks := new(plan)
	o.publishLooks(looks, set)
	if _, err := o.perform(looks); err != nil {
		return err
	}
	e := o.heldEntry(node)
	if e == nil || e.state != unsaved {
		return nil
	}
	b := kv.Batch{Need: kv.Promised}
	b.Put(e.key(), volume.EncodeOps(e.op))
	err := o.write(&b)
	if err == nil {
		o.setState(e, held)
	}
	return err
}

// heldEntry returns a node's last entry if that is held, and else nil.
func (o *Outbox) heldEntry(node volume.ID) *Entry {
	if list := o.byNode[node]; len(list) > 0 && list[len(list)-1].awaitsRelease() {
		return list[len(list)-1]
	}
	return nil
}

// Publish lets a node's held entry go, and reports whether it had one. A creation
// takes dirTime as its own, so that arriving late it leaves its folder's time as it is.
func (o *Outbox) Publish(node volume.ID, dirTime func(dir volume.ID) volume.Time) (Effect, bool, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	e := o.heldEntry(node)
	if e == nil {
		return Effect{}, false, nil
	}
	p := new(plan)
	if op := e.op; op.Kind == volume.OpCreate && dirTime(op.To.Dir) != op.Time {
		p.replace(e, o.rewritten(e, func(op *volume.Op) {
			op.New.Born = cmp.Or(op.New.Born, op.Time)
			op.Time, op.Changed = dirTime(op.To.Dir), cmp.Or(op.Changed, op.Time)
		}))
	} else if op.Kind == volume.OpUpdate {
		o.mergePublished(p, e)
	}
	if len(p.gone) == 0 {
		p.published = []*Entry{e}
	}
	p.inherit(nil)
	effect, err := o.perform(p)
	return effect, true, err
}

// mergePublished folds a held update into the node's earlier work, which it could not join while it was held.
func (o *Outbox) mergePublished(p *plan, e *Entry) {
	list := o.byNode[e.op.Node]
	free := &Entry{op: e.op, path: e.path, state: queued, forecast: Forecast{Clean: true}}
	merged := o.merge(p, free, list[:len(list)-1])
	if merged == free {
		return
	}
	p.node, p.gone = e.op.Node, append(p.gone, e)
	if merged != nil {
		o.append(p, merged)
	}
}

// Predecessor returns the node from which pending work, or op itself, takes the
// name that op gives, or zero. It passes over those of which the home may never hear.
func (o *Outbox) Predecessor(op *volume.Op) volume.ID {
	o.mu.Lock()
	defer o.mu.Unlock()
	known := func(id volume.ID) bool { return !id.IsZero() && !o.unborn(id, o.byNode[id]) }
	if known(op.Other.Node) {
		return op.Other.Node
	}
	// Each save that is still pending adds an entry, and only the last few can matter.
	const most = 16
	list := o.vacating[op.To]
	for _, e := range slices.Backward(list[max(0, len(list)-most):]) {
		id := e.op.Node
		if e.op.From != op.To {
			id = e.op.Other.Node
		}
		if !e.Unsure() && known(id) {
			return id
		}
	}
	return volume.ID{}
}
