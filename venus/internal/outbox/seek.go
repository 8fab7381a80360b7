package outbox

// An entry may name content that is neither all here nor known to be at the
// home: another host's work, or an edit to its file. The uploader seeks that.

// Seeking returns up to most of the entries whose content is to be sought now.
func (o *Outbox) Seeking(most int) (entries []*Entry) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for e := range o.byState[seeking].all() {
		if len(entries) == most {
			break
		}
		entries = append(entries, e)
	}
	return entries
}

// FoundAtHome notes that a commit may name some entries' content as it is.
func (o *Outbox) FoundAtHome(entries []*Entry) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, e := range entries {
		o.update(e, func() {
			e.attempt.search = found
			e.setStored(len(e.blocks))
		})
	}
	o.moved.Raise()
}

// Fetched notes that the cache now has what the home lacks of an entry's content.
func (o *Outbox) Fetched(e *Entry) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.update(e, func() {
		o.pin(e, pinWhole)
		e.state, e.attempt = queued, attempt{search: found, started: e.attempt.started}
	})
	o.moved.Raise()
}

// Strand lets an entry wait, for a reason, until SeekAgain.
func (o *Outbox) Strand(e *Entry, why error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.update(e, func() { e.state, e.attempt.why = stranded, why })
	o.moved.Raise()
}

// Missed notes that no host can have an entry's content, and reports whether the entry is now damaged.
// The first miss does not count, since a host may have given the home the content meanwhile.
func (o *Outbox) Missed(e *Entry) (isDamaged bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if e.attempt.search == missedOnce {
		o.update(e, e.condemn)
	}
	e.attempt.search = missedOnce
	o.moved.Raise()
	return e.state == damaged
}

// SeekAgain tries anew for content that could not be had, and reports whether there is any.
func (o *Outbox) SeekAgain() (some bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for e := range o.byState[stranded].all() {
		o.setState(e, seeking)
		some = true
	}
	if some {
		o.moved.Raise()
	}
	return some
}

// AdoptedSource returns e if it is another host's work, or else an entry of another's that it may rest on, or nil.
func (o *Outbox) AdoptedSource(e *Entry) *Entry {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.adopted(e) {
		return e
	}
	for other := range o.entries.all() {
		if other.number >= e.number {
			break
		} else if other.state != committed && len(other.blocks) > 0 && o.adopted(other) {
			return other
		}
	}
	return nil
}

// StuckFrom returns another host's entries whose content cannot be had, and those that wait with them.
func (o *Outbox) StuckFrom(host string) []*Entry {
	return o.pick(func(e *Entry) bool {
		stuck := e.lacksContent() || e.behind != nil && e.behind.lacksContent()
		return stuck && e.op.Host == host && !o.author.Wrote(e.op.ID)
	})
}
