package home

import (
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// Step returns an entry with the position before it, and with its operations if they were kept.
func (lg *Log) Step(seq uint64) (step volume.Step, err error) {
	if step.After, err = lg.PositionAt(seq - 1); err != nil {
		return step, err
	}
	if step.Entry, err = lg.Entry(seq); err != nil {
		return step, err
	}
	packed, err := lg.store.Get(lg.numbered(tableIntents, seq))
	if errors.Is(err, kv.ErrNotFound) {
		return step, nil
	} else if err == nil {
		step.Ops, err = volume.DecodeOps(packed)
	}
	return step, err
}

// Replay adds entries that were ordered elsewhere. It stops with
// ErrUnknownPosition at one that does not follow the head.
func (lg *Log) Replay(steps []volume.Step) (volume.Position, error) {
	return lg.extend(func(s *section) error {
		for _, step := range steps {
			if step.After != s.head {
				return ErrUnknownPosition
			}
			old, err := s.at(s.head.Seq).before(step.Entry)
			if err == nil {
				err = s.write(step.Position(), step.Entry, old, 0)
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
func (lg *Log) Rewind(seq uint64) error {
	_, err := lg.extend(func(s *section) (err error) {
		for s.head.Seq > seq && err == nil {
			err = s.takeBack()
		}
		return err
	})
	return err
}

func (s *section) takeBack() error {
	step, err := s.log.Step(s.head.Seq)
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
	s.log.tip.change(func() bool {
		s.head, s.log.tip.head = step.After, step.After
		return false
	})
	return nil
}
