// Package tail keeps the last entries of the log that a cache has applied, so
// that it can pass them on to hosts that are out of the home's reach.
package tail

import (
	"encoding/binary"
	"slices"

	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/internal/volume"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// A slot is a stored entry. Its size is in its key, so that opening reads no values.
type slot struct {
	seq  uint64
	size uint32
}

func (s slot) key() []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(table.Key(table.Tail), s.seq), s.size)
}

// cost counts a record's head and its place in the index too.
func (s slot) cost() int64 { return int64(s.size) + 128 }

// A Tail holds consecutive entries. It is not safe for concurrent use.
type Tail struct {
	store       kv.Store
	limit, used int64
	slots       []slot
}

// Open reads the tail in store, and keeps it to about limit bytes from then on.
func Open(store kv.Store, limit int64) (*Tail, error) {
	t := &Tail{store: store, limit: limit}
	return t, store.Scan(table.Key(table.Tail), kv.End(table.Key(table.Tail)), func(key, _ []byte) bool {
		if len(key) == len(slot{}.key()) {
			s := slot{binary.BigEndian.Uint64(key[1:]), binary.BigEndian.Uint32(key[9:])}
			t.slots, t.used = append(t.slots, s), t.used+s.cost()
		}
		return true
	})
}

// Add appends entries. If they do not follow the last, or cannot be stored, the tail starts afresh.
func (t *Tail) Add(steps []volume.Step) {
	if last := len(t.slots) - 1; t.limit == 0 || last >= 0 && t.slots[last].seq != steps[0].After.Seq && t.Clear() != nil {
		return
	}
	var b kv.Batch
	slots, used := t.slots, t.used
	for _, step := range steps {
		data := step.Encode()
		s := slot{step.After.Seq + 1, uint32(len(data))}
		b.PutBlob(s.key(), data)
		slots, used = append(slots, s), used+s.cost()
	}
	for ; used > t.limit; slots = slots[1:] {
		b.Delete(slots[0].key())
		used -= slots[0].cost()
	}
	if t.store.Write(&b) == nil {
		t.slots, t.used = slots, used
	}
}

// Clear forgets all entries.
func (t *Tail) Clear() error {
	if len(t.slots) == 0 {
		return nil
	}
	var b kv.Batch
	for _, s := range t.slots {
		b.Delete(s.key())
	}
	err := t.store.Write(&b)
	if err == nil {
		t.slots, t.used = nil, 0
	}
	return err
}

// Next returns the first sound entry that is later than a sequence number.
func (t *Tail) Next(after uint64) (volume.Step, bool) {
	first, _ := slices.BinarySearchFunc(t.slots, after+1, func(s slot, seq uint64) int { return int(int64(s.seq - seq)) })
	for _, s := range t.slots[first:] {
		if data, err := t.store.Get(s.key()); err == nil {
			if step, err := volume.DecodeStep(data); err == nil {
				return step, true
			}
		}
	}
	return volume.Step{}, false
}
