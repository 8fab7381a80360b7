package home

import (
	"errors"
	"math"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// retained says which states a volume can still show. That set only ever
// shrinks, and does so before any of their rows go. A retained never changes.
type retained struct {
	// edition counts the row's changes, and polls the times that caches were asked for their pins.
	edition, polls uint64
	// horizon is the first of the states that are all kept, with the log after it.
	horizon uint64
	// receipts is the last of those that no longer keep their blocks.
	receipts uint64
	// points are the kept states before that, in order.
	points []uint64
}

func (lg *Log) retained() *retained { return lg.tip.kept.Load() }

func decodeRetained(row kv.Got) (*retained, error) {
	if errors.Is(row.Err, kv.ErrNotFound) {
		return new(retained), nil
	} else if row.Err != nil {
		return nil, row.Err
	}
	r := wire.NewReader(row.Value)
	kept := &retained{edition: r.Uint(), polls: r.Uint(), horizon: r.Uint(), receipts: r.Uint()}
	for point := uint64(0); r.More(); kept.points = append(kept.points, point) {
		point += r.Uint()
	}
	return kept, r.Close()
}

// reviseRetained changes the row durably, and returns what it has become.
func (rt Retention) reviseRetained(revise func(*section, *retained) error) (*retained, error) {
	var next retained
	_, err := rt.log.extend(func(s *section) error {
		var b kv.Batch
		next = *rt.log.retained()
		if err := revise(s, &next); err != nil {
			return err
		}
		next.edition++
		var w wire.Writer
		w.Uint(next.edition)
		w.Uint(next.polls)
		w.Uint(next.horizon)
		w.Uint(next.receipts)
		last := uint64(0)
		for _, point := range next.points {
			w.Uint(point - last)
			last = point
		}
		b.Put(s.key(tableRetained), w.Buf)
		b.Announce(s.name())
		b.Need = kv.Urgent
		err := s.store.Write(&b)
		if err == nil && rt.log.shared.Alone() {
			rt.log.tip.retain(&next)
		}
		return err
	})
	if err == nil {
		rt.log.tip.retain(&next)
	}
	return &next, err
}

func (r *retained) has(seq uint64) bool { return r.atOrAfter(seq) == seq }

// atOrAfter returns the first kept state from seq on.
func (r *retained) atOrAfter(seq uint64) uint64 {
	if i, _ := slices.BinarySearch(r.points, seq); i < len(r.points) {
		return r.points[i]
	}
	return max(seq, r.horizon)
}

// before returns the last kept state before seq, or zero.
func (r *retained) before(seq uint64) uint64 {
	if seq > r.horizon {
		return seq - 1
	} else if i, _ := slices.BinarySearch(r.points, seq); i > 0 {
		return r.points[i-1]
	}
	return 0
}

// forgets reports whether a record counts as gone. A late link could otherwise
// bring a file back without its content, or name a state that has been collected.
// Folders and aliases stay, since late work finds its place by them.
func (r *retained) forgets(n *volume.Node) bool {
	return n.Deleted && n.Seq <= r.horizon && n.MergedInto.IsZero() && (n.Kind != volume.Dir || n.ID.ReadOnly())
}

// spans tells, of a table of versions in the order of its keys, when each row ended.
type spans struct {
	stem []byte
	next uint64
}

// until returns the version that replaced a row, and whether the row is its key's newest.
func (s *spans) until(key []byte) (end uint64, newest bool) {
	stem := key[:len(key)-versionSize]
	if newest = string(stem) != string(s.stem); newest {
		s.stem, s.next = append(s.stem[:0], stem...), math.MaxUint64
	}
	end, s.next = s.next, versionOf(key)
	return end, newest
}

// Polls changes whenever a collection wants connected caches to renew their pins. Head's channel tells of that too.
func (rt Retention) Polls() uint64 { return rt.log.retained().polls }

// Horizon is the first of the states that are all kept.
func (lg *Log) Horizon() uint64 { return lg.retained().horizon }
