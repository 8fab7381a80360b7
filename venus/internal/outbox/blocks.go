package outbox

// Terms say what the present connection allows.
type Terms struct {
	// Keepers says that the home lets hosts keep content, and NamesFirst that the volume's policy asks them to.
	Keepers, NamesFirst bool
	// PerSecond is about how many bytes the link carries, or zero if there is no link. Lagging says
	// that the main track has been busy for a while. Until it has, nothing counts as slow.
	PerSecond int64
	Lagging   bool
}

// small is the most that goes by the express track at once.
func (t *Terms) small() int64 { return t.PerSecond / 2 }

// Place decides where the content of each queued entry goes. Nothing goes to the home before that.
func (o *Outbox) Place(t Terms) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.terms = &t
	for e := range o.byState[queued].all() {
		o.update(e, func() { o.place(e, t) })
	}
}

func (o *Outbox) place(e *Entry, t Terms) {
	if o.mayFollow(e) && o.owed.byFile[e.op.New.Content] != nil {
		e.state, e.attempt.route = ready, follow
		return
	}
	if o.owed.byFile[e.op.Base.Content] != nil && e.op.WritesContent() {
		// The home lacks what the edit has left as it was, too.
		o.pin(e, pinWhole)
	}
	if !t.Keepers || len(e.blocks) == 0 || !t.NamesFirst && !o.adopted(e) {
		e.setStored(0)
		return
	}
	if t.NamesFirst && o.hasAll(e) {
		// Only pinning makes sure that it all stays.
		o.pin(e, pinWhole)
	}
	switch whole := o.hasAll(e); {
	case !whole && e.attempt.search != found:
		e.state = seeking
	case whole && t.NamesFirst:
		e.attempt.route = keepHere
		e.setStored(len(e.blocks))
	default:
		e.setStored(0)
	}
}

func (e *Entry) setStored(blocks int) {
	e.attempt.stored, e.attempt.storedBytes, e.attempt.handed, e.attempt.slice = blocks, 0, 0, 0
	e.state = sending
	if blocks >= len(e.blocks) {
		e.state = ready
	}
}

// Disconnected assumes nothing of the next connection: its home may have been restored.
func (o *Outbox) Disconnected() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for s := queued; s < stateCount; s++ {
		o.requeue(s)
	}
	o.terms = nil
	for _, d := range o.owed.byFile {
		if d.state != held {
			o.update(d, func() {
				d.attempt, d.debt.doubted = attempt{}, false
				d.setStored(0)
			})
		}
	}
}

// RetryDamaged gives the damaged entries another chance, as after a repair of the cache.
func (o *Outbox) RetryDamaged() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.requeue(damaged)
	o.moved.Raise()
}

func (o *Outbox) requeue(s state) {
	for e := range o.byState[s].all() {
		o.update(e, func() { e.state, e.attempt = queued, attempt{} })
	}
}
