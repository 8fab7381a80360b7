package home

import (
	"encoding/binary"
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// An ordering is what the volume remembers of an operation, for ever.
type ordering struct {
	// seq is that of its entry. It is zero for one that the first release ordered.
	seq     uint64
	refused bool
}

func (t tables) opKey(id volume.ID) []byte { return id.AppendKey(t.key(tableOps)) }

func (o ordering) encode() []byte {
	number := o.seq << 1
	if o.refused {
		number++
	}
	return binary.AppendUvarint(nil, number)
}

func decodeOrdering(value []byte) ordering {
	number, _ := binary.Uvarint(value)
	return ordering{number >> 1, number&1 != 0}
}

// Ordered returns a result for each of some operations that the log has up to
// the state. Of the outcome it tells only whether that was a refusal.
func (s State) Ordered(ops []volume.ID) (results []volume.Result, err error) {
	keys := make([][]byte, len(ops))
	for i, id := range ops {
		keys[i] = s.opKey(id)
	}
	for i, got := range kv.GetAll(s.store, keys) {
		switch o := decodeOrdering(got.Value); {
		case errors.Is(got.Err, kv.ErrNotFound) || o.seq > s.seq:
		case got.Err != nil:
			return nil, got.Err
		case o.refused:
			results = append(results, volume.Result{Op: ops[i], Outcome: volume.Refused})
		default:
			results = append(results, volume.Result{Op: ops[i], Outcome: volume.Adjusted})
		}
	}
	return results, nil
}

// recentEntries is how far back Recent reads the log.
const recentEntries = 1000

// Recent sums up the last entries before the state, as far as they may be a user's.
func (s State) Recent(user string) (volume.Recent, error) {
	recent := volume.Recent{Since: min(s.seq, max(s.log.Horizon(), s.seq-min(s.seq, recentEntries)))}
	err := s.eachRecord(recent.Since, s.seq, func(record logRecord) bool {
		if record.note.User == user || record.note.User == "" {
			recent.Add(record.results)
		}
		return true
	})
	if errors.Is(err, kv.ErrNotFound) {
		// A collection has just taken them.
		return volume.Recent{Since: s.seq}, nil
	}
	return recent, err
}
