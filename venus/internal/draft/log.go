package draft

import (
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/tidwall/btree"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
)

// RecordCost is about what a record takes in the store besides its bytes.
const RecordCost = 256

// A Log stores the drafts of one cache, so that they outlast the process. It is safe for concurrent use.
type Log struct {
	Store kv.Store
	Cache *cache.Cache

	last              atomic.Uint64
	buffered, records atomic.Int64
}

// Buffered counts the written bytes that only memory has.
func (l *Log) Buffered() int64 { return l.buffered.Load() }

// Records counts the edits that the drafts remember, each of which takes some memory.
func (l *Log) Records() int64 { return l.records.Load() }

// New starts to edit some content. Nothing is stored yet.
func (l *Log) New(base content.Ref) *Draft {
	d := &Draft{Pins: Pins{cache: l.Cache}, log: l, versions: map[*Version]bool{}}
	d.now = state{base: base, size: base.Size, extents: new(btree.Map[int64, extent])}
	d.number = l.last.Add(1)
	return d
}

// logged is what the log has of a draft.
type logged struct {
	number uint64
	// headKey is nil unless the log has a head, without which the records do not count after a crash.
	headKey []byte
	count   int
	// floor is the clock of the base. Records up to it no longer count.
	floor uint64
}

// A Label is what the owner of a draft wants back after a crash. A draft with the zero Label is not recovered.
type Label struct {
	// Path names the file if the draft is damaged.
	Path string
	Note []byte
}

func (r *record) cost() int64 {
	if r.kind == written {
		return RecordCost + r.length
	}
	return RecordCost
}

func (d *Draft) bytesOf(r *record) ([]byte, error) {
	if r.data != nil {
		return r.data, nil
	}
	data, err := d.log.Store.Get(d.keyOf(r))
	if err != nil || !r.file.Matches(data) {
		return nil, fmt.Errorf("some of what was written to it is damaged in the cache: %w", kv.ErrDamaged)
	}
	return data, nil
}

// Disown forgets the whole version, and sees to it that no crash brings the draft back, until it is next stored.
func (d *Draft) Disown() {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.versions, d.cut)
	d.cut = nil
	if d.headKey == nil {
		return
	}
	var b kv.Batch
	b.Delete(d.headKey)
	// Failing this, a crash keeps what might have gone.
	if d.log.Store.Write(&b) == nil {
		d.headKey = nil
	}
}

// DropCut forgets the whole version, as of the next Store.
func (d *Draft) DropCut() {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.versions, d.cut)
	d.cut = nil
}

// Store makes the draft as it stands survive the death of the process.
func (d *Draft) Store(label Label) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.store(label, head{d.now.base, d.floor, d.cut}, d.log.Store.Write)
}

// Cut is Store, and also marks the present state as a whole version.
func (d *Draft) Cut(label Label) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	old, cut := d.cut, d.version(d.now)
	delete(d.versions, old)
	if err := d.store(label, head{d.now.base, d.floor, cut}, d.log.Store.Write); err != nil {
		delete(d.versions, cut)
		if old != nil {
			d.versions[old] = true
		}
		return err
	}
	d.cut = cut
	return nil
}

// store brings the log up to date in one batch, which it gives to write.
func (d *Draft) store(label Label, h head, write func(*kv.Batch) error) error {
	var (
		b          = kv.Batch{Need: kv.Promised}
		gone, more []*record
	)
	d.tail = nil
	d.sweep(func(r *record) {
		b.Delete(d.keyOf(r))
		gone = append(gone, r)
	})
	for _, r := range d.unstored {
		if !r.isFreed() && r.born > h.floor {
			d.stage(&b, r)
			more = append(more, r)
		}
	}
	count := d.count - len(gone) + len(more)
	headKey := d.stageHead(&b, label, h, count)
	if err := write(&b); err != nil {
		return err
	}
	for _, r := range gone {
		d.free(r)
	}
	for _, r := range more {
		d.unbuffer(r)
		r.stored = true
		d.log.Cache.Charge(r.cost())
	}
	d.headKey, d.count = headKey, count
	d.unstored, d.dead = nil, slices.DeleteFunc(d.dead, (*record).isFreed)
	d.swept = len(d.dead)
	return nil
}

// Rebase makes a built version the base, keeps the edits since, and stores the draft. It gives save the batch,
// to write together with an operation that takes over the built blocks. With no save, the draft keeps
// those pinned itself. If writing fails, nothing has changed. Save may not call the draft.
func (d *Draft) Rebase(b *Built, label Label, save func(*kv.Batch) error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	h, write := head{b.Ref, b.version.clock, d.cut}, save
	if h.cut != nil && h.cut.clock <= h.floor {
		h.cut = nil
	}
	if save == nil {
		write = d.log.Store.Write
	}
	if err := d.store(label, h, write); err != nil {
		return err
	}
	d.floor = h.floor
	d.now.clock++
	d.now.rebase(b.Ref, h.floor, d.hide)
	if h.cut == nil {
		delete(d.versions, d.cut)
		d.cut = nil
	} else {
		d.cut.rebase(b.Ref, h.floor, func(*record, int64) {})
	}
	b.blocks, d.built = nil, append(d.built, b.blocks...)
	if save != nil {
		b.blocks, d.built = d.built, nil
		b.Drop()
	}
	return nil
}

// Close ends a draft. It goes, from the log too, as soon as its last version has been released.
// It must have been stored with the zero label, if at all, or a crash may bring it back.
func (d *Draft) Close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.versions, d.cut)
	d.cut, d.closed = nil, true
	d.vanishIfUnused()
}

func (d *Draft) vanishIfUnused() {
	if !d.closed || len(d.versions) > 0 {
		return
	}
	var b kv.Batch
	if d.headKey != nil {
		b.Delete(d.headKey)
	}
	d.now.rebase(content.Ref{}, d.now.clock, d.hide)
	for _, r := range d.dead {
		if r.stored {
			b.Delete(d.keyOf(r))
		}
		d.free(r)
	}
	d.Pins.releaseAll()
	d.dead, d.swept, d.unstored, d.headKey = nil, 0, nil, nil
	if len(b.Changes) > 0 {
		// Failing this, the next mount removes them.
		_ = d.log.Store.Write(&b)
	}
}
