package home

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/caravanfs/caravanfs/internal/content"
	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/internal/volume"
	"github.com/caravanfs/caravanfs/internal/wire"
)

// An entry ends once its records pass entryBytes, and an operation whose own
// pass opBytes is refused, so that every entry fits a message.
const (
	entryBytes = 512 << 10
	opBytes    = 3 << 20
)

// A MissingError lists content that a commit named and the volume does not hold.
type MissingError struct{ Refs []content.Ref }

func (e *MissingError) Error() string {
	return fmt.Sprintf("the volume lacks the content of %d files", len(e.Refs))
}

// Commit applies, in order, each operation that the volume has not applied
// before. Once they are all durable it returns a position that includes them.
// If content is missing it applies nothing.
func (v *Volume) Commit(ops []*volume.Op) (volume.Position, error) {
	return v.CommitVia(ops, v.Available, func(volume.Step) error { return nil })
}

// CommitVia is Commit for a replica, whose home is elsewhere. Has says what
// content that holds, and an entry is kept only if record has taken it.
func (v *Volume) CommitVia(ops []*volume.Op, has func(content.Ref) (bool, error), record func(volume.Step) error) (volume.Position, error) {
	return v.extend(func() error {
		ops, err := v.admit(ops, has)
		for err == nil && len(ops) > 0 {
			ops, err = v.appendEntry(ops, record)
		}
		return err
	})
}

// extend lets write add entries, and shows them once they are durable, also
// those before a failure.
func (v *Volume) extend(write func() error) (volume.Position, error) {
	v.ordering.Lock()
	err := write()
	end := v.written
	v.ordering.Unlock()
	if syncErr := v.store.Sync(); syncErr != nil {
		return volume.Position{}, cmp.Or(err, syncErr)
	}
	v.publish(end)
	return end, err
}

// admit drops repeated operations, and checks the content of the others.
func (v *Volume) admit(ops []*volume.Op, has func(content.Ref) (bool, error)) ([]*volume.Op, error) {
	var (
		fresh   []*volume.Op
		missing []content.Ref
		seen    = make(map[volume.ID]bool, len(ops))
	)
	for _, op := range ops {
		applied, err := v.store.Has(op.ID.AppendKey(v.key(tableOps)))
		if err != nil {
			return nil, err
		}
		if applied || seen[op.ID] {
			continue
		}
		fresh, seen[op.ID] = append(fresh, op), true
		for _, step := range op.Steps() {
			if held, err := has(step.New.Content); err != nil {
				return nil, err
			} else if !held {
				missing = append(missing, step.New.Content)
			}
		}
	}
	if len(missing) > 0 {
		return nil, &MissingError{missing}
	}
	return fresh, nil
}

// appendEntry writes one entry from the first operations, and returns the rest.
func (v *Volume) appendEntry(ops []*volume.Op, record func(volume.Step) error) ([]*volume.Op, error) {
	var (
		before = &memo{Records: v.at(v.written.Seq), nodes: map[volume.ID]*volume.Node{}}
		after  = volume.NewOverlay(before)
		entry  volume.Entry
		order  []volume.ID
		size   int
	)
	for ; len(ops) > 0 && size < entryBytes && len(entry.Results) < volume.MaxOpsPerMessage; ops = ops[1:] {
		nodes, outcome, err := volume.Apply(after, ops[0])
		if err != nil {
			return nil, err
		}
		cost := 0
		for _, n := range nodes {
			cost += n.Weight()
		}
		if cost > opBytes {
			nodes, outcome = nil, volume.Refused
		}
		size += cost
		entry.Results = append(entry.Results, volume.Result{Op: ops[0].ID, Outcome: outcome})
		for _, n := range nodes {
			if !after.Has(n.ID) {
				order = append(order, n.ID)
			}
			after.Set(n)
		}
	}
	next := v.written.Next(entry.Results)
	var old []*volume.Node
	for _, id := range order {
		n, _ := after.Node(id)
		n.Seq = next.Seq
		entry.Nodes, old = append(entry.Nodes, n), append(old, before.nodes[id])
	}
	if err := record(volume.Step{After: v.written, Entry: entry}); err != nil {
		return nil, err
	}
	return ops, v.write(next, entry, old)
}

func (v *Volume) write(next volume.Position, entry volume.Entry, old []*volume.Node) error {
	var b kv.Batch
	v.writeEntry(&b, next, entry, old)
	err := v.store.Write(&b)
	if err == nil {
		v.written = next
	}
	return err
}

// A memo remembers the records that it has read.
type memo struct {
	volume.Records
	nodes map[volume.ID]*volume.Node
}

func (m *memo) Node(id volume.ID) (*volume.Node, error) {
	if n, ok := m.nodes[id]; ok {
		return n, nil
	}
	n, err := m.Records.Node(id)
	if err == nil {
		m.nodes[id] = n
	}
	return n, err
}

func (v *Volume) logKey(seq uint64) []byte {
	return binary.BigEndian.AppendUint64(v.key(tableLog), seq)
}

func (v *Volume) writeEntry(b *kv.Batch, at volume.Position, entry volume.Entry, old []*volume.Node) {
	ids := make([]volume.ID, len(entry.Nodes))
	for i, n := range entry.Nodes {
		ids[i] = n.ID
		b.Put(appendVersion(v.nodeKey(n.ID), at.Seq), volume.EncodeNodes(n))
		if key := n.ID.AppendKey(v.key(tableConflicts)); n.Conflict != nil {
			b.Put(key, nil)
		} else if old[i] != nil && old[i].Conflict != nil {
			b.Delete(key)
		}
	}
	volume.Relink(old, entry.Nodes,
		func(l volume.Link, _ *volume.Node) { b.Put(appendVersion(v.nameKey(l), at.Seq), nil) },
		func(l volume.Link, n *volume.Node) {
			b.Put(appendVersion(v.nameKey(l), at.Seq), append(n.ID.AppendKey(nil), byte(n.Kind)))
		})
	for _, r := range entry.Results {
		b.Put(r.Op.AppendKey(v.key(tableOps)), nil)
	}
	var w wire.Writer
	w.Bytes(at.Encode())
	w.Bytes(volume.EncodeResults(entry.Results))
	w.Bytes(volume.EncodeIDs(ids))
	b.Put(v.logKey(at.Seq), w.Buf)
	b.Put(v.key(tableHead), at.Encode())
}

type logRecord struct {
	position volume.Position
	results  []volume.Result
	nodes    []volume.ID
}

func (v *Volume) logRecord(seq uint64) (logRecord, error) {
	data, err := v.store.Get(v.logKey(seq))
	if err != nil {
		return logRecord{}, fmt.Errorf("reading log entry %d: %w", seq, err)
	}
	r := wire.NewReader(data)
	position, errPosition := volume.DecodePosition(r.Bytes(len(data)))
	results, errResults := volume.DecodeResults(r.Bytes(len(data)))
	nodes, errNodes := volume.DecodeIDs(r.Bytes(len(data)))
	return logRecord{position, results, nodes}, errors.Join(errPosition, errResults, errNodes, r.Close())
}

// Behind returns about how many records the log holds after p, counting no
// further than most. It fails with ErrUnknownPosition if p is not in the log.
func (v *Volume) Behind(p volume.Position, most int) (int, error) {
	head, _ := v.Head()
	if p.Seq > head.Seq {
		return 0, ErrUnknownPosition
	}
	record, err := v.logRecord(p.Seq)
	if err == nil && record.position != p {
		err = ErrUnknownPosition
	}
	count := 0
	for seq := p.Seq + 1; err == nil && seq <= head.Seq && count < most; seq++ {
		record, err = v.logRecord(seq)
		count += len(record.nodes)
	}
	return count, err
}

// Entry returns the log's entry with the given number.
func (v *Volume) Entry(seq uint64) (volume.Entry, error) {
	record, err := v.logRecord(seq)
	if err != nil {
		return volume.Entry{}, err
	}
	entry := volume.Entry{Results: record.results}
	for _, id := range record.nodes {
		n, err := v.at(seq).Named(id)
		if err != nil {
			return volume.Entry{}, err
		}
		entry.Nodes = append(entry.Nodes, n)
	}
	return entry, nil
}
