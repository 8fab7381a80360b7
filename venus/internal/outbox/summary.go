package outbox

import (
	"fmt"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// A Summary counts the entries.
type Summary struct {
	// Entries leaves out those that stay on this host, which Staying counts.
	Entries, Staying int
	// Owed counts, besides those, the files whose content is to follow their names.
	Owed int
	// Committed counts the entries that only wait for the log, Jammed those that
	// wait while others pass, and Carried those that a VA has.
	Committed, Jammed, Carried int
	// Unrecorded counts those that neither a VA nor the home has, and UnrecordedBytes their blocks, shared or not.
	Unrecorded      int
	UnrecordedBytes int64
	// Moving says that some entry can go on, so that waiting for it may free room in the cache.
	Moving bool
	// Waiting says why the first entry that lacks content could not get it, if there is one.
	Waiting error
}

// Summary looks at no entry, unless some lack content and the jam must be brought up to date.
func (o *Outbox) Summary() Summary {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.sortOutJam()
	s := Summary{
		Entries: len(o.byOp) - o.stayingCount, Committed: o.byState[committed].Len(), Jammed: o.jammed.Len(),
		Carried:    o.carried,
		Unrecorded: int(o.unrecorded.changes), UnrecordedBytes: o.unrecorded.bytes,
		Staying: o.stayingCount, Owed: o.owed.count(), Moving: o.canMove(),
	}
	if e := o.byState[stranded].from(0); e != nil {
		s.Waiting = fmt.Errorf("%s: %w", e.path, e.attempt.why)
	}
	o.passed.Scan(func(_ uint64, p *Place) bool {
		if s.Waiting == nil && p.why != nil {
			s.Waiting = fmt.Errorf("%s: %w", p.path, p.why)
		}
		return s.Waiting == nil
	})
	return s
}

func (o *Outbox) canMove() bool {
	sent := o.owed.byState[ready].Len() + o.owed.byState[held].Len() + o.committedPins
	if len(o.unbuilt)+o.byState[sending].Len()+o.owed.byState[sending].Len()+sent > 0 {
		return true
	}
	if o.byState[refused].Len() == 0 || o.byState[queued].Len() > 0 {
		return o.line.Len() > 0
	}
	for range o.front() {
		return true
	}
	return false
}

// Len counts the entries.
func (o *Outbox) Len() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.byOp)
}

// Find returns the entry of an operation, or nil.
func (o *Outbox) Find(op volume.ID) *Entry {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.byOp[op]
}

// About lists, in order, the entries that name a node.
func (o *Outbox) About(node volume.ID) []*Entry {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.Clone(o.byNode[node])
}

// Pending reports whether an entry names a node, or its content is owed.
func (o *Outbox) Pending(node volume.ID) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.byNode[node])+len(o.owed.byNode[node]) > 0
}

// Mentions reports whether an entry gives a name, takes it, or writes under it.
func (o *Outbox) Mentions(name volume.Link) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.atName[name] > 0
}

// Troubled reports whether an entry that changes a node is not expected to apply as meant.
func (o *Outbox) Troubled(node volume.ID) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.troubling[node] > 0
}

// Committing reports whether a commit that names a file's content may be under way.
func (o *Outbox) Committing(file content.Ref) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.naming[file] > 0
}

// Moving reports whether some work on a node is on its way to the home.
func (o *Outbox) Moving(node volume.ID) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.sortOutJam()
	work := slices.Concat(o.byNode[node], o.owed.byNode[node])
	if slices.ContainsFunc(work, func(e *Entry) bool { return e.attempt.refusal != nil }) {
		return false
	}
	return o.unbuilt[node] > 0 || slices.ContainsFunc(work, func(e *Entry) bool {
		jamMoves := e.behind == nil || e.behind.state == sending && e.behind.attempt.refusal == nil
		return e.awaitsCommit() && jamMoves || e.state == committed && len(e.blocks) > 0
	})
}

// Damaged returns the paths of the entries whose content is neither at the home nor readable here.
func (o *Outbox) Damaged() (paths []string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for e := range o.byState[damaged].all() {
		paths = append(paths, e.path)
	}
	return paths
}

// Mark stands for all the work so far.
func (o *Outbox) Mark() uint64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.last
}

// Drained reports whether the home has all the work up to a mark that can go. If some of this host's cannot, it says why.
func (o *Outbox) Drained(mark uint64) (drained bool, unsent error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.sortOutJam()
	for e := range o.line.all() {
		if e.since <= mark {
			return false, nil
		}
	}
	for s := range stateCount {
		for d := range o.owed.byState[s].all() {
			if d.since <= mark {
				return false, nil
			}
		}
	}
	for p := range o.places {
		if p.since <= mark && p.why == nil {
			return false, nil
		} else if p.since <= mark {
			unsent = fmt.Errorf("%s: the change cannot be completed: %w", p.path, p.why)
		}
	}
	for e := range o.jammed.all() {
		if e.since > mark {
			continue
		}
		why := o.whyStuck(e.behind)
		if why == nil {
			return false, nil
		} else if !o.adopted(e) {
			unsent = fmt.Errorf("%s: %w", e.path, why)
		}
	}
	if e := o.byState[damaged].from(0); e != nil {
		unsent = fmt.Errorf("%s: the change is damaged in the cache and cannot be uploaded; "+
			"write the file again, or delete it", e.path)
	}
	return true, unsent
}

// The next four copy lists that may be long. They are for a command or a connection, not for each change.

// All returns the entries in order.
func (o *Outbox) All() []*Entry { return o.pick(func(*Entry) bool { return true }) }

// Uncommitted returns the entries that the home is not known to have.
func (o *Outbox) Uncommitted() []*Entry {
	return o.pick(func(e *Entry) bool { return e.state != committed && e.stay == Goes })
}

// Sealed returns the entries that the home may have ordered.
func (o *Outbox) Sealed() []*Entry { return o.pick(func(e *Entry) bool { return e.sealed }) }

// Carried returns the entries that a VA has.
func (o *Outbox) Carried() []*Entry { return o.pick(func(e *Entry) bool { return e.carried }) }

func (o *Outbox) pick(wanted func(*Entry) bool) []*Entry {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.sortOutJam()
	return slices.DeleteFunc(o.entries.Values(), func(e *Entry) bool { return !wanted(e) })
}
