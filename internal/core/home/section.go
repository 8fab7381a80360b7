package home

import (
	"cmp"
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A section changes a volume while nothing else does, in any process. It reads
// through its own tables, which show what it has written.
type section struct {
	part
	head volume.Position
}

func (s *section) at(seq uint64) State { return State{s.part, seq, true} }

// exclusively runs a section, and returns the head that it has left, whose entries need not be durable.
// What do has written before a failure of its own is kept; failed is then that.
func (lg *Log) exclusively(do func(*section) error) (head volume.Position, failed, err error) {
	err = lg.shared.Exclusive(lg.name(), func(tx kv.Store) (err error) {
		s := &section{part{tables{tx, lg.prefix}, lg}, lg.written}
		if err = lg.Err(); err == nil && !lg.shared.Alone() {
			s.head, err = lg.catchUp(s.tables)
		}
		if err == nil {
			failed = do(s)
			head, lg.written = s.head, s.head
		}
		return err
	})
	return head, failed, err
}

// locked runs a section that adds no entry, and need not outlast a power cut.
func (lg *Log) locked(do func(*section) error) error {
	_, failed, err := lg.exclusively(do)
	return cmp.Or(failed, err)
}

// extend lets write add entries, and shows them once they are durable, also
// those before a failure.
func (lg *Log) extend(write func(*section) error) (volume.Position, error) {
	end, failed, err := lg.exclusively(write)
	if err == nil {
		err = lg.store.Sync()
	}
	if err != nil {
		return volume.Position{}, cmp.Or(failed, err)
	}
	lg.tip.advance(end)
	return end, failed
}

// durably makes a change while no commit, collection or other such change runs.
func (lg *Log) durably(change func(*section, *kv.Batch) error) error {
	_, err := lg.extend(func(s *section) error {
		var b kv.Batch
		if err := change(s, &b); err != nil || len(b.Changes) == 0 {
			return err
		}
		return s.store.Write(&b)
	})
	return err
}

// ErrHasData refuses to delete a volume that has been changed.
var ErrHasData = errors.New("the volume holds data")

// Delete writes b together with the end of the volume. Its data stays until Purge.
func (lg *Log) Delete(b *kv.Batch, withData bool) error {
	b.Delete(lg.key(tableHead))
	b.Announce(lg.name())
	return lg.locked(func(s *section) error {
		if s.head.Seq > 0 && !withData {
			return ErrHasData
		}
		err := s.store.Write(b)
		if err == nil && lg.shared.Alone() {
			_ = lg.tip.end(ErrDeleted)
		}
		return err
	})
}
