package segment

import (
	"errors"
	"fmt"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
)

// A Tail is the part of a log that follows some position.
type Tail struct {
	// Changes are in the order written. One whose value was synced and is now
	// damaged has become a Delete, so that it still hides older values.
	Changes []*record.Record
	// Damaged has the keys of those, and a nil for each run of unreadable records.
	Damaged [][]byte
	// End is where the whole batches stop.
	End record.Position

	segments []uint64
	ends     map[uint64]int64 // of what is kept of each segment
	durable  uint64           // records up to this one are known to have been synced
	unsynced record.Position  // where the records after durable start
	batch    []*record.Record // unsynced records that await the last of their batch
}

var errTorn = errors.New("the log is torn here")

// ReadTail reads the log from a position on, and changes nothing. The given
// segments are all that exist. Records up to durable are known to have been
// synced; so are those that a mark vouches for.
func ReadTail(files *Files, segments []uint64, from record.Position, durable uint64) (*Tail, error) {
	t := &Tail{End: from, unsynced: from, durable: durable, ends: map[uint64]int64{from.Segment: from.Offset}}
	heads := map[uint64][]*record.Record{}
	var highest uint64
	for _, id := range segments {
		if id < from.Segment {
			continue
		}
		if err := checkOwner(files, id); err != nil {
			return nil, err
		}
		t.segments = append(t.segments, id)
		if err := files.Read(id, func(r *record.Reader) error {
			return r.Scan(t.ends[id], 1<<62, func(rec *record.Record) error {
				if rec.Kind == record.Mark {
					t.durable = max(t.durable, rec.Seq)
				}
				if rec.Kind == record.Mark || rec.Last {
					highest = max(highest, rec.Seq)
				}
				heads[id] = append(heads[id], rec)
				return nil
			})
		}); err != nil {
			return nil, err
		}
	}
	if durable == AllDurable {
		t.durable = highest
	}
	for _, id := range t.segments {
		err := files.Read(id, func(r *record.Reader) error { return t.takeAll(r, heads[id]) })
		if errors.Is(err, errTorn) {
			break
		} else if err != nil {
			return nil, err
		}
	}
	if t.End.Seq < t.durable {
		t.Damaged = append(t.Damaged, nil)
	}
	return t, nil
}

// AllDurable tells ReadTail to take no gap for a tear, short of the last batch.
const AllDurable = ^uint64(0)

func checkOwner(files *Files, id uint64) error {
	owner, err := Owner(files.disk, id)
	if errors.Is(err, kv.ErrDamaged) {
		return nil // its records carry their own proof
	}
	if err == nil && owner != files.log {
		return fmt.Errorf("%s belongs to another log; move it away", Name(id))
	}
	return err
}

func (t *Tail) takeAll(r *record.Reader, heads []*record.Record) (err error) {
	for _, rec := range heads {
		switch {
		case rec.Kind == record.Mark:
			if rec.Segment == t.End.Segment && rec.Offset == t.End.Offset && rec.Seq <= t.End.Seq {
				t.keepUpTo(rec, t.End.Seq)
			}
		case rec.Seq <= t.durable:
			err = t.takeSynced(r, rec)
		default:
			err = t.takeUnsynced(r, rec)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// takeSynced keeps a record whatever became of its neighbours. It leaves blobs
// unread, since Get checks them.
func (t *Tail) takeSynced(r *record.Reader, rec *record.Record) error {
	if rec.Seq <= t.End.Seq {
		return nil
	}
	if rec.Seq > t.End.Seq+1 {
		t.Damaged = append(t.Damaged, nil)
	}
	if rec.Kind == record.Put {
		if err := r.Load(rec); errors.Is(err, kv.ErrDamaged) {
			rec.Kind = record.Delete
			t.Damaged = append(t.Damaged, rec.Key)
		} else if err != nil {
			return err
		}
	}
	t.Changes = append(t.Changes, rec)
	t.keepUpTo(rec, rec.Seq)
	t.unsynced = t.End
	return nil
}

// takeUnsynced keeps only whole batches with nothing missing before them.
func (t *Tail) takeUnsynced(r *record.Reader, rec *record.Record) error {
	if rec.Seq != max(t.End.Seq, t.durable)+uint64(len(t.batch))+1 {
		return errTorn
	}
	if len(t.batch) > 0 && (rec.Attempt != t.batch[0].Attempt || rec.Segment != t.batch[0].Segment) {
		return errTorn
	}
	if err := r.Load(rec); errors.Is(err, kv.ErrDamaged) {
		return errTorn
	} else if err != nil {
		return err
	}
	if t.batch = append(t.batch, rec); rec.Last {
		if t.End.Seq < t.durable {
			t.Damaged = append(t.Damaged, nil)
		}
		t.Changes, t.batch = append(t.Changes, t.batch...), t.batch[:0]
		t.keepUpTo(rec, rec.Seq)
	}
	return nil
}

func (t *Tail) keepUpTo(rec *record.Record, seq uint64) {
	t.End = record.Position{Seq: seq, Segment: rec.Segment, Offset: rec.End()}
	t.ends[rec.Segment] = rec.End()
}
