// Package recentlog keeps the recent past, within a bound: the last entries of the log,
// to pass on to hosts that are out of the home's reach, and the last operations
// that this cache has delivered, for a home that turns out to have lost them.
package recentlog

import (
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// A Tail holds consecutive entries. It is not safe for concurrent use.
type Tail struct{ ring }

// Open reads the tail in store, and keeps it to about limit bytes from then on.
func Open(store kv.Store, limit int64) (*Tail, error) {
	t := &Tail{ring{store: store, table: table.Tail, limit: limit}}
	return t, t.load()
}

// Add appends entries. If they do not follow the last, or cannot be stored, the tail starts afresh.
func (t *Tail) Add(steps []volume.Step) {
	if t.limit == 0 || t.last() != steps[0].After.Seq && t.Clear() != nil {
		return
	}
	values := make([][]byte, len(steps))
	for i, step := range steps {
		values[i] = step.Encode()
	}
	t.append(steps[0].After.Seq+1, values...)
}

// Next returns the first sound entry that is later than a sequence number.
func (t *Tail) Next(after uint64) (volume.Step, bool) {
	first, _ := slices.BinarySearchFunc(t.slots, after+1, func(s slot, seq uint64) int { return int(int64(s.number - seq)) })
	for _, s := range t.slots[first:] {
		if data, err := t.store.Get(t.key(s)); err == nil {
			if step, err := volume.DecodeStep(data); err == nil {
				return step, true
			}
		}
	}
	return volume.Step{}, false
}
