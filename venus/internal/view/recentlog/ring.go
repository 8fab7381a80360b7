package recentlog

import (
	"encoding/binary"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// A slot is a stored value. Its size is in its key, so that opening reads no values.
type slot struct {
	number uint64
	size   uint32
}

// cost counts a record's head and its place in the index too.
func (s slot) cost() int64 { return int64(s.size) + 128 }

// A ring stores numbered values in one table, and drops the oldest to stay within its limit.
type ring struct {
	store       kv.Store
	table       byte
	limit, used int64
	slots       []slot
}

func (r *ring) key(s slot) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(table.Key(r.table), s.number), s.size)
}

func (r *ring) load() error {
	return r.store.Scan(table.Key(r.table), kv.End(table.Key(r.table)), func(key, _ []byte) bool {
		if len(key) == len(r.key(slot{})) {
			s := slot{binary.BigEndian.Uint64(key[1:]), binary.BigEndian.Uint32(key[9:])}
			r.slots, r.used = append(r.slots, s), r.used+s.cost()
		}
		return true
	})
}

// last returns the highest number, or zero.
func (r *ring) last() uint64 {
	if len(r.slots) == 0 {
		return 0
	}
	return r.slots[len(r.slots)-1].number
}

// append stores values under consecutive numbers. On a full disk it stores none.
func (r *ring) append(first uint64, values ...[]byte) {
	var b kv.Batch
	slots, used := r.slots, r.used
	for i, value := range values {
		s := slot{first + uint64(i), uint32(len(value))}
		b.PutBlob(r.key(s), value)
		slots, used = append(slots, s), used+s.cost()
	}
	for ; used > r.limit; slots = slots[1:] {
		b.Delete(r.key(slots[0]))
		used -= slots[0].cost()
	}
	if r.store.Write(&b) == nil {
		r.slots, r.used = slots, used
	}
}

// Clear forgets all values.
func (r *ring) Clear() error {
	if len(r.slots) == 0 {
		return nil
	}
	var b kv.Batch
	for _, s := range r.slots {
		b.Delete(r.key(s))
	}
	err := r.store.Write(&b)
	if err == nil {
		r.slots, r.used = nil, 0
	}
	return err
}
