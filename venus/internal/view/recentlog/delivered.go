package recentlog

import (
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// Delivered has the last operations that a home has taken from this cache. It is not safe for concurrent use.
type Delivered struct{ ring ring }

// OpenDelivered reads those in store, and keeps them to about limit bytes from then on.
func OpenDelivered(store kv.Store, limit int64) (*Delivered, error) {
	d := &Delivered{ring{store: store, table: table.Delivered, limit: limit}}
	return d, d.ring.load()
}

// Add appends operations.
func (d *Delivered) Add(ops []*volume.Op) {
	for len(ops) > 0 && d.ring.limit > 0 {
		some := ops[:min(len(ops), volume.MaxOpsPerMessage)]
		d.ring.append(d.ring.last()+1, volume.EncodeOps(some...))
		ops = ops[len(some):]
	}
}

// All returns each sound operation once, in the order in which they were first delivered.
func (d *Delivered) All() (all []*volume.Op) {
	seen := map[volume.ID]bool{}
	for _, s := range d.ring.slots {
		data, _ := d.ring.store.Get(d.ring.key(s))
		ops, _ := volume.DecodeOps(data)
		for _, op := range ops {
			if !seen[op.ID] {
				all, seen[op.ID] = append(all, op), true
			}
		}
	}
	return all
}
