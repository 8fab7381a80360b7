package home

import (
	"fmt"
	"time"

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
	return v.commit(ops, func(s *section, files []content.Ref) ([]bool, error) { return s.available(files) }, func(*section, volume.Step) error { return nil })
}

// CommitVia is Commit for a replica, whose home is elsewhere. Has says what
// content that holds, and an entry is kept only if record has taken it.
func (v *Volume) CommitVia(ops []*volume.Op, has func(content.Ref) (bool, error), record func(volume.Step) error) (volume.Position, error) {
	return v.commit(ops, func(_ *section, files []content.Ref) (held []bool, err error) {
		held = make([]bool, len(files))
		for i := 0; i < len(files) && err == nil; i++ {
			held[i], err = has(files[i])
		}
		return held, err
	}, func(_ *section, step volume.Step) error { return record(step) })
}

// A contentCheck says which files a commit may name.
type contentCheck func(*section, []content.Ref) ([]bool, error)

// commit checks content in the section that names it, so no collection can come between the two.
func (v *Volume) commit(ops []*volume.Op, check contentCheck, record func(*section, volume.Step) error) (volume.Position, error) {
	return v.extend(func(s *section) error {
		ops, err := s.admit(ops, check)
		if err == nil && len(ops) == 0 && !v.shared.Alone() {
			// An earlier attempt may not have reached a standby yet, and only a write waits for that.
			var b kv.Batch
			b.Put(s.key(tableHead), s.head.Encode())
			return s.store.Write(&b)
		}
		for err == nil && len(ops) > 0 {
			ops, err = s.appendEntry(ops, record)
		}
		return err
	})
}

// admit drops repeated operations, and checks the content of the others.
func (s *section) admit(ops []*volume.Op, check contentCheck) ([]*volume.Op, error) {
	var (
		fresh          []*volume.Op
		files, missing []content.Ref
		keys           = make([][]byte, len(ops))
		seen           = make(map[volume.ID]bool, len(ops))
	)
	for i, op := range ops {
		keys[i] = op.ID.AppendKey(s.key(tableOps))
	}
	applied, err := kv.HasAll(s.store, keys)
	if err != nil {
		return nil, err
	}
	for i, op := range ops {
		if applied[i] || seen[op.ID] {
			continue
		}
		fresh, seen[op.ID] = append(fresh, op), true
		for _, step := range op.Steps() {
			files = append(files, step.New.Content)
		}
	}
	held, err := check(s, files)
	if err != nil {
		return nil, err
	}
	for i, file := range files {
		if !held[i] {
			missing = append(missing, file)
		}
	}
	if len(missing) > 0 {
		return nil, &MissingError{missing}
	}
	return fresh, nil
}

// appendEntry writes one entry from the first operations, and returns the rest.
func (s *section) appendEntry(ops []*volume.Op, record func(*section, volume.Step) error) ([]*volume.Op, error) {
	var (
		before = newMemo(s.at(s.head.Seq))
		after  = volume.NewOverlay(before)
		entry  volume.Entry
		order  []volume.ID
		size   int
	)
	if !s.v.shared.Alone() {
		if err := before.foresee(ops[:min(len(ops), volume.MaxOpsPerMessage)]); err != nil {
			return nil, err
		}
	}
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
	next := s.head.Next(entry.Results)
	var old []*volume.Node
	for _, id := range order {
		n, _ := after.Node(id)
		n.Seq = next.Seq
		entry.Nodes, old = append(entry.Nodes, n), append(old, before.nodes[id])
	}
	if err := record(s, volume.Step{After: s.head, Entry: entry}); err != nil {
		return nil, err
	}
	return ops, s.write(next, entry, old)
}

func (s *section) write(next volume.Position, entry volume.Entry, old []*volume.Node) error {
	var b kv.Batch
	s.writeEntry(&b, next, entry, old)
	if !s.v.shared.Alone() {
		b.Announce(s.name())
	}
	err := s.store.Write(&b)
	if err == nil {
		s.head = next
	}
	return err
}

func (t tables) writeEntry(b *kv.Batch, at volume.Position, entry volume.Entry, old []*volume.Node) {
	ids := make([]volume.ID, len(entry.Nodes))
	for i, n := range entry.Nodes {
		ids[i] = n.ID
		b.Put(appendVersion(t.nodeKey(n.ID), at.Seq), volume.EncodeNodes(n))
		if key := n.ID.AppendKey(t.key(tableConflicts)); n.Conflict != nil {
			b.Put(key, nil)
		} else if old[i] != nil && old[i].Conflict != nil {
			b.Delete(key)
		}
	}
	volume.Relink(old, entry.Nodes,
		func(l volume.Link, _ *volume.Node) { b.Put(appendVersion(t.nameKey(l), at.Seq), nil) },
		func(l volume.Link, n *volume.Node) {
			b.Put(appendVersion(t.nameKey(l), at.Seq), append(n.ID.AppendKey(nil), byte(n.Kind)))
		})
	for _, r := range entry.Results {
		b.Put(r.Op.AppendKey(t.key(tableOps)), nil)
	}
	var w wire.Writer
	w.Int(time.Now().UnixMicro())
	w.Bytes(at.Encode())
	w.Bytes(volume.EncodeResults(entry.Results))
	w.Bytes(volume.EncodeIDs(ids))
	b.Put(t.logKey(at.Seq), w.Buf)
	b.Put(t.key(tableHead), at.Encode())
}
