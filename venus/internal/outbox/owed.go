package outbox

import (
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// A debt is the content of an entry that has been committed without it, to let later work go. It is a golden copy
// meanwhile. The debt is a copy of the entry, and is sent as one. It is sending or refused, then ready until the home
// has confirmed it, or held once later work has replaced or deleted the file.
type debt struct {
	older content.Ref
	// supersededBy is the entry that has made the debt held.
	supersededBy *Entry
	// heir says that an earlier version was dropped for this one, and doubted that
	// the steward has looked, since the home refused it, whether it is still wanted.
	heir, doubted bool
}

// debts is the index of those.
type debts struct {
	byFile  map[content.Ref]*Entry
	byNode  map[volume.ID][]*Entry
	byState [stateCount]ordered
	urgent  ordered
	// refusals is as in the index of entries.
	refusals ordered
	// bytes counts the debts' blocks, and fileBytes their whole files.
	bytes, fileBytes int64
	// blocks counts the uses of each block by debts.
	blocks counts[content.Ref]
	// doubled counts the debts whose own entries are still to be committed.
	doubled int
}

func (d *debts) list(e *Entry, by int) {
	d.byState[e.state].file(e, by)
	d.bytes += int64(by) * e.size
	d.fileBytes += int64(by) * e.op.New.Content.Size
	if e.attempt.refusal != nil {
		d.refusals.file(e, by)
	}
	if e.urgent {
		d.urgent.file(e, by)
	}
}

// count leaves out the debts that are counted as entries.
func (d *debts) count() int { return max(0, len(d.byFile)-d.doubled) }

// from returns the first debt with a number from some on, or nil.
func (d *debts) from(number uint64) (first *Entry) {
	for s := range d.byState {
		first = earlier(first, d.byState[s].from(number))
	}
	return first
}

func (d *debts) anyBefore(number uint64) bool {
	first := d.from(0)
	return first != nil && first.number < number
}

func (e *Entry) debtKey() []byte {
	key := e.key()
	key[0] = table.Owed
	return key
}

// mayFollow reports whether an entry is of a kind whose content may come after its name.
// A set's never is: other hosts must be able to use the set while this one is away.
func (o *Outbox) mayFollow(e *Entry) bool {
	return o.terms != nil && o.terms.Keepers && e.op.Kind != volume.OpGroup && e.set().IsZero() && len(e.blocks) > 0
}

// canFollow also looks whether all of the file is here, as a golden copy must be, and whether there is room to keep it.
func (o *Outbox) canFollow(e *Entry) bool {
	if !o.mayFollow(e) {
		return false
	}
	if !e.attempt.surveyed {
		unpinned := max(0, e.op.New.Content.Size-e.size)
		e.attempt.surveyed, e.attempt.whole = true, unpinned <= max(0, o.cache.Usage().Room()/2) && o.hasAll(e)
	}
	return e.attempt.whole
}

// incur makes debts of the content of those entries in a batch that go without it.
func (o *Outbox) incur(entries []*Entry) error {
	b, owing := kv.Batch{Need: kv.Urgent}, map[content.Ref]bool{}
	following := slices.DeleteFunc(slices.Clone(entries), func(e *Entry) bool {
		return e.state == ready && e.attempt.route != follow
	})
	for _, e := range following {
		if file := e.op.New.Content; o.owed.byFile[file] == nil && !owing[file] {
			owing[file] = true
			b.Put(e.debtKey(), volume.EncodeOps(e.op))
		}
	}
	if err := o.write(&b); err != nil {
		return err
	}
	for _, e := range following {
		if owed := o.owed.byFile[e.op.New.Content]; owed == nil {
			o.addDebt(o.debtOf(e))
		} else if owed.state == held {
			o.resume(owed)
		}
		o.update(e, func() { e.state, e.attempt.route, e.attempt.refusal = ready, follow, nil })
	}
	return nil
}

// debtOf goes on from where the entry has got.
func (o *Outbox) debtOf(e *Entry) *Entry {
	d := &Entry{
		op: e.op, path: e.path, number: e.number, since: e.since, state: e.state, urgent: e.urgent,
		attempt: e.attempt, debt: &debt{older: o.olderThan(e)},
	}
	d.setBlocks(slices.Clone(e.blocks))
	for _, p := range d.blocks {
		o.cache.Pin(p.Ref)
	}
	if e.state == ready {
		d.setStored(0)
	}
	return d
}

func (o *Outbox) addDebt(d *Entry) {
	o.owed.byFile[d.op.New.Content] = d
	fileUnder(o.owed.byNode, d.op.Node, d, +1)
	o.list(d, +1)
	o.countBlocks(d, +1)
	if e := o.byOp[d.op.ID]; e != nil {
		o.update(e, func() { e.owedAs = d })
	}
}

// countBlocks tells the cache that a debt's blocks take room only once, though they are both pinned and golden.
// They stay pinned so that copies of them are pinned too, and outlast the debt if that is called off.
func (o *Outbox) countBlocks(d *Entry, by int) {
	for _, p := range d.blocks {
		was := o.owed.blocks[p.Ref]
		o.owed.blocks.add(p.Ref, by)
		if was == 0 || was+by == 0 {
			o.cache.CountedTwice(int64(by * p.BlockSize()))
		}
	}
}

func (o *Outbox) readDebts() error {
	stored, err := readEntries(o.store, table.Owed)
	for _, d := range stored {
		d.debt = &debt{older: d.op.Base.Content}
		o.pin(d, pinWhole)
		d.setStored(0)
		o.addDebt(d)
		o.last = max(o.last, d.number)
	}
	return err
}

// successorOf returns the content that an operation puts in the place of a file's, if it does.
func successorOf(op *volume.Op) content.Ref {
	switch op.Kind {
	case volume.OpUpdate:
		return op.New.Content
	case volume.OpRename:
		return op.Base.Content
	}
	return content.Ref{}
}

// supersededBy returns the debt that need not be paid once an entry is committed, or nil.
func (o *Outbox) supersededBy(e *Entry) *Entry {
	var d *Entry
	switch op := e.op; {
	case len(o.owed.byFile) == 0 || !e.forecast.Clean:
	case op.Kind == volume.OpUpdate && op.WritesContent(), op.Kind == volume.OpRemove && e.forecast.Deletes:
		d = o.owed.byFile[op.Base.Content]
	case op.Kind == volume.OpRename && e.forecast.Deletes:
		d = o.owed.byFile[op.Other.Base.Content]
	}
	next := successorOf(e.op)
	if d == nil || !d.hasUnsent() || d.op.New.Content == next {
		return nil
	}
	nextIsSlow := o.owed.byFile[next] != nil || slices.ContainsFunc(o.byNode[e.op.Node], (*Entry).hasUnsent)
	if nextIsSlow && d.debt.heir && d.attempt.refusal == nil {
		// A file that is rewritten faster than it uploads would otherwise never arrive.
		return nil
	}
	return d
}

// supersede stops sending what the entries of a batch replace or delete.
func (o *Outbox) supersede(entries []*Entry) {
	for _, e := range entries {
		d := o.supersededBy(e)
		if d == nil {
			continue
		}
		if next := o.owed.byFile[successorOf(e.op)]; next != nil {
			next.debt.heir = d.attempt.started
		}
		o.update(d, func() { d.state, d.debt.supersededBy, d.attempt = held, e, attempt{} })
	}
}

func (o *Outbox) resume(d *Entry) {
	o.update(d, func() { d.setStored(0) })
	o.moved.Raise()
}

// Owes reports whether a file is content that is to follow its name.
func (o *Outbox) Owes(file content.Ref) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.owed.byFile[file] != nil
}

// Owed counts those files, and their size.
func (o *Outbox) Owed() (files int, bytes int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.owed.byFile), o.owed.fileBytes
}

// A Debt is a file whose content is owed.
type Debt struct {
	Node volume.ID
	File content.Ref
}

func (o *Outbox) noteSettling() {
	if o.owed.byState[ready].Len()+o.owed.byState[held].Len()+o.owed.byState[refused].Len() > 0 {
		o.Settling.Raise()
	}
}

// DebtsToSettle lists the files that have been sent, and those that may no longer be
// wanted. Each must be passed to Settled or Unsettled.
func (o *Outbox) DebtsToSettle() (sent, doubted []Debt) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, s := range []state{ready, held, refused} {
		for d := range o.owed.byState[s].all() {
			one, by := Debt{d.op.Node, d.op.New.Content}, d.debt.supersededBy
			switch {
			case s == refused && d.debt.doubted:
			case o.naming[one.File] > 0, s == held && o.has(by) && by.awaitsCommit():
				// The home has yet to hear of it.
			case s == ready:
				sent = append(sent, one)
			default:
				doubted = append(doubted, one)
			}
		}
	}
	return sent, doubted
}

// Settled forgets the debts among some files, which the home has or no longer needs.
func (o *Outbox) Settled(files []content.Ref) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	b := kv.Batch{Need: kv.Promised}
	for _, file := range files {
		o.dropDebt(o.owed.byFile[file], &b)
	}
	return o.write(&b)
}

func (o *Outbox) dropDebt(d *Entry, b *kv.Batch) {
	if d == nil {
		return
	}
	if e := o.byOp[d.op.ID]; e != nil {
		o.update(e, func() { e.owedAs = nil })
	}
	o.list(d, -1)
	o.countBlocks(d, -1)
	fileUnder(o.owed.byNode, d.op.Node, d, -1)
	delete(o.owed.byFile, d.op.New.Content)
	o.cache.ReleaseAll(d.blocks)
	b.Delete(d.debtKey())
	if o.jam != nil && o.jam.strict {
		o.dissolveJam()
	}
	o.moved.Raise()
}

// Unsettled is for listed debts that the home still needs. One that has been sent is sent again with all of its
// file. If that has been tried, its copy must be damaged, and is from now on treated as any other golden copy.
func (o *Outbox) Unsettled(files []content.Ref) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	b := kv.Batch{Need: kv.Promised}
	for _, file := range files {
		switch d := o.owed.byFile[file]; {
		case d == nil:
		case d.state == held:
			o.resume(d)
		case d.state != ready:
			d.debt.doubted = true
		case d.attempt.route == sendAll:
			o.dropDebt(d, &b)
		default:
			o.update(d, func() {
				o.countBlocks(d, -1)
				o.pin(d, pinWhole)
				o.countBlocks(d, +1)
				d.attempt.route = sendAll
			})
			o.resume(d)
		}
	}
	return o.write(&b)
}
