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
	tables
	v    *Volume
	head volume.Position
}

func (s *section) at(seq uint64) State { return State{s.tables, s.v, seq, true} }

// exclusively runs a section, and returns the head that it has left, whose entries need not be durable.
// What do has written before a failure of its own is kept; failed is then that.
func (v *Volume) exclusively(do func(*section) error) (head volume.Position, failed, err error) {
	err = v.shared.Exclusive(v.name(), func(tx kv.Store) (err error) {
		s := &section{tables{tx, v.prefix}, v, v.written}
		if err = v.Err(); err == nil && !v.shared.Alone() {
			s.head, err = v.catchUp(s.tables)
		}
		if err == nil {
			failed = do(s)
			head, v.written = s.head, s.head
		}
		return err
	})
	return head, failed, err
}

// locked runs a section that adds no entry, and need not outlast a power cut.
func (v *Volume) locked(do func(*section) error) error {
	_, failed, err := v.exclusively(do)
	return cmp.Or(failed, err)
}

// extend lets write add entries, and shows them once they are durable, also
// those before a failure.
func (v *Volume) extend(write func(*section) error) (volume.Position, error) {
	end, failed, err := v.exclusively(write)
	if err == nil {
		err = v.store.Sync()
	}
	if err != nil {
		return volume.Position{}, cmp.Or(failed, err)
	}
	v.tip.advance(end)
	return end, failed
}

// durably makes a change while no commit, collection or other such change runs.
func (v *Volume) durably(change func(*section, *kv.Batch) error) error {
	_, err := v.extend(func(s *section) error {
		var b kv.Batch
		if err := change(s, &b); err != nil || len(b.Changes) == 0 {
			return err
		}
		return s.store.Write(&b)
	})
	return err
}

// mayUseReserve lets a full disk take a batch that is a step towards making room. Only one that deletes is taken.
func (t tables) mayUseReserve(b *kv.Batch) { b.Delete(t.key(0)) }

// ErrHasData refuses to delete a volume that has been changed.
var ErrHasData = errors.New("the volume holds data")

// Delete writes b together with the end of the volume. Its data stays until Purge.
func (v *Volume) Delete(b *kv.Batch, withData bool) error {
	b.Delete(v.key(tableHead))
	b.Announce(v.name())
	return v.locked(func(s *section) error {
		if s.head.Seq > 0 && !withData {
			return ErrHasData
		}
		err := s.store.Write(b)
		if err == nil && v.shared.Alone() {
			_ = v.tip.end(ErrDeleted)
		}
		return err
	})
}
