package view

import (
	"encoding/binary"
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// recent is a stored volume.Recent that ends at the mirror's position. It reaches
// further back than the tail, and a little before the cache first followed the log.
type recent struct{ store kv.Store }

func highestKey(origin uint64) []byte {
	return binary.BigEndian.AppendUint64(table.Key(table.Highest), origin)
}

// openRecent begins a summary for a cache that has none.
func openRecent(store kv.Store, seq uint64) (recent, error) {
	r := recent{store}
	_, err := store.Get(table.Key(table.Highest))
	if errors.Is(err, kv.ErrNotFound) {
		var b kv.Batch
		r.restart(&b, seq)
		// On a full disk it begins at a later mount.
		_ = store.Write(&b)
		return r, nil
	}
	return r, err
}

// since returns where the summary begins, and whether the home has been asked for what came before.
func (r recent) since() (seq uint64, asked, known bool) {
	value, _ := r.store.Get(table.Key(table.Highest))
	number, size := binary.Uvarint(value)
	return number >> 1, number&1 != 0, size > 0
}

// restart is for a mirror that has jumped. Counters that are too high only make it more careful.
func (r recent) restart(b *kv.Batch, seq uint64) {
	b.Put(table.Key(table.Highest), binary.AppendUvarint(nil, seq<<1))
}

func (r recent) highest(origin uint64) uint64 {
	value, _ := r.store.Get(highestKey(origin))
	counter, _ := binary.Uvarint(value)
	return counter
}

func (r recent) note(b *kv.Batch, results []volume.Result) {
	var more volume.Recent
	more.Add(results)
	r.add(b, more)
}

func (r recent) add(b *kv.Batch, more volume.Recent) {
	for origin, counter := range more.Highest {
		if counter > r.highest(origin) {
			b.Put(highestKey(origin), binary.AppendUvarint(nil, counter))
		}
	}
}

// excludes reports whether the log up to the mirror's position certainly lacks an operation.
func (r recent) excludes(op *volume.Op) bool {
	since, _, known := r.since()
	return known && op.After >= since && op.ID.Counter > r.highest(op.ID.Origin)
}

// WantsRecent returns the sequence number before which the view would like the log summed up.
func (tx *Tx) WantsRecent() (seq uint64, wanted bool) {
	seq, asked, known := tx.recent.since()
	return seq, known && !asked && seq > 0
}

// AddRecent adds that summary.
func (tx *Tx) AddRecent(before uint64, more volume.Recent) error {
	if seq, _, _ := tx.recent.since(); seq != before {
		return nil
	}
	var b kv.Batch
	tx.recent.add(&b, more)
	b.Put(table.Key(table.Highest), binary.AppendUvarint(nil, min(more.Since, before)<<1|1))
	return tx.store.Write(&b)
}
