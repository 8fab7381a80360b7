package outbox

import (
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// Refuse sets aside the entry of a block for which the home has no room, until Retry. With larger, it
// does so too with all that have as much left to send.
func (o *Outbox) Refuse(b Block, why error, larger bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	first := o.senderOf(b)
	if first == nil {
		return
	}
	all := []*Entry{first}
	if larger {
		all = slices.Collect(o.inOrder(sending))
	}
	for _, e := range all {
		if e.left() >= first.left() {
			o.update(e, func() {
				e.state, e.attempt.refusal, e.attempt.slice, e.attempt.handed = refused, why, 0, 0
			})
		}
	}
	o.moved.Raise()
	o.Settling.Raise()
}

// Refusal says why the home has no room for some entry, or nil if it has refused none.
func (o *Outbox) Refusal() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, list := range []*ordered{&o.refusals, &o.owed.refusals} {
		if e := list.from(0); e != nil {
			return e.attempt.refusal
		}
	}
	return nil
}

// IsRefused reports whether a file is owed, and the home has no room for it.
func (o *Outbox) IsRefused(file content.Ref) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	d := o.owed.byFile[file]
	return d != nil && d.attempt.refusal != nil
}

// Probe tries again the refused entry that has least to send. If that gets through, so may the others.
func (o *Outbox) Probe() {
	o.mu.Lock()
	defer o.mu.Unlock()
	var least *Entry
	for e := range o.inOrder(refused) {
		if least == nil || e.left() < least.left() {
			least = e
		}
	}
	if least != nil {
		o.setState(least, sending)
		o.moved.Raise()
	}
}

// Retry forgets all refusals.
func (o *Outbox) Retry() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, e := range slices.Concat(o.refusals.Values(), o.owed.refusals.Values()) {
		o.update(e, func() { e.state, e.attempt.refusal = sending, nil })
		if e.debt != nil {
			e.debt.doubted = false
		}
	}
	o.moved.Raise()
}
