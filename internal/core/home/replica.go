package home

import (
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// Step returns an entry with the position before it, and with its operations if they were kept.
func (v *Volume) Step(seq uint64) (step volume.Step, err error) {
	if step.After, err = v.PositionAt(seq - 1); err != nil {
		return step, err
	}
	if step.Entry, err = v.Entry(seq); err != nil {
		return step, err
	}
	packed, err := v.store.Get(v.numbered(tableIntents, seq))
	if errors.Is(err, kv.ErrNotFound) {
		return step, nil
	} else if err == nil {
		step.Ops, err = volume.DecodeOps(packed)
	}
	return step, err
}

// Replay adds entries that were ordered elsewhere. It stops with
// ErrUnknownPosition at one that does not follow the head.
func (v *Volume) Replay(steps []volume.Step) (volume.Position, error) {
	return v.extend(func(s *section) error {
		for _, step := range steps {
			if step.After != s.head {
				return ErrUnknownPosition
			}
			old, err := s.at(s.head.Seq).before(step.Entry)
			if err == nil {
				err = s.write(step.Position(), step.Entry, old)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// before returns the records that an entry replaces, with nil for a new node.
func (s State) before(entry volume.Entry) (old []*volume.Node, err error) {
	old = make([]*volume.Node, len(entry.Nodes))
	for i := 0; i < len(old) && err == nil; i++ {
		old[i], err = s.Node(entry.Nodes[i].ID)
	}
	return old, err
}

// Rewind takes back the entries after a sequence number, as if their
// operations had never arrived. States past it may no longer be used.
func (v *Volume) Rewind(seq uint64) error {
	_, err := v.extend(func(s *section) (err error) {
		for s.head.Seq > seq && err == nil {
			err = s.takeBack()
		}
		return err
	})
	return err
}

func (s *section) takeBack() error {
	step, err := s.v.Step(s.head.Seq)
	if err != nil {
		return err
	}
	old, err := s.at(step.After.Seq).before(step.Entry)
	if err != nil {
		return err
	}
	var written, b kv.Batch
	s.writeEntry(&written, s.head, step.Entry, old)
	for _, change := range written.Changes {
		b.Delete(change.Key)
	}
	for _, n := range old {
		if n.InConflict() {
			b.Put(n.ID.AppendKey(s.key(tableConflicts)), nil)
		}
	}
	b.Put(s.key(tableHead), step.After.Encode())
	if err := s.store.Write(&b); err != nil {
		return err
	}
	s.v.tip.change(func() bool {
		s.head, s.v.tip.head = step.After, step.After
		return false
	})
	return nil
}
