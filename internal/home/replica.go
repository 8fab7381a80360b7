package home

import (
	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/internal/volume"
)

// PositionAt returns the position that the log had at a sequence number.
func (v *Volume) PositionAt(seq uint64) (volume.Position, error) {
	if head, _ := v.Head(); seq > head.Seq {
		return volume.Position{}, ErrUnknownPosition
	}
	record, err := v.logRecord(seq)
	return record.position, err
}

// Step returns an entry with the position before it.
func (v *Volume) Step(seq uint64) (step volume.Step, err error) {
	if step.After, err = v.PositionAt(seq - 1); err == nil {
		step.Entry, err = v.Entry(seq)
	}
	return step, err
}

// Replay adds entries that were ordered elsewhere. It stops with
// ErrUnknownPosition at one that does not follow the head.
func (v *Volume) Replay(steps []volume.Step) (volume.Position, error) {
	return v.extend(func() error {
		for _, step := range steps {
			if step.After != v.written {
				return ErrUnknownPosition
			}
			old, err := v.at(v.written.Seq).before(step.Entry)
			if err == nil {
				err = v.write(step.Position(), step.Entry, old)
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
	v.ordering.Lock()
	defer v.ordering.Unlock()
	for v.written.Seq > seq {
		if err := v.takeBack(); err != nil {
			return err
		}
	}
	return v.store.Sync()
}

func (v *Volume) takeBack() error {
	step, err := v.Step(v.written.Seq)
	if err != nil {
		return err
	}
	old, err := v.at(step.After.Seq).before(step.Entry)
	if err != nil {
		return err
	}
	var written, b kv.Batch
	v.writeEntry(&written, v.written, step.Entry, old)
	for _, change := range written.Changes {
		b.Delete(change.Key)
	}
	for _, n := range old {
		if n != nil && n.Conflict != nil {
			b.Put(n.ID.AppendKey(v.key(tableConflicts)), nil)
		}
	}
	b.Put(v.key(tableHead), step.After.Encode())
	if err := v.store.Write(&b); err != nil {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.written, v.durable = step.After, step.After
	return nil
}
