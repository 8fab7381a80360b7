package home

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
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
func (lg *Log) Commit(ops []*volume.Op) (volume.Position, error) {
	available := func(s *section, files []content.Ref) ([]bool, error) { return s.custody().available(files) }
	return lg.commitWhatFits(ops, available, recordNothing)
}

// commitWhatFits lets a full disk take as many deletions as it can. Once those are collected, it has room for more.
func (lg *Log) commitWhatFits(ops []*volume.Op, check contentCheck, record recorder) (volume.Position, error) {
	end, err := lg.commit(ops, check, record)
	for failed := err; errors.Is(failed, syscall.ENOSPC) && removesAny(ops[:len(ops)/2]); {
		ops = ops[:len(ops)/2]
		_, failed = lg.commit(ops, check, record)
	}
	return end, err
}

// CommitVia is Commit for a replica, whose home is elsewhere. Has says what
// content that holds, and an entry is kept only if record has taken it.
func (lg *Log) CommitVia(
	ops []*volume.Op, has func(content.Ref) (bool, error), record func(volume.Step) error,
) (volume.Position, error) {
	return lg.commit(ops, func(_ *section, files []content.Ref) (held []bool, err error) {
		held = make([]bool, len(files))
		for i := 0; i < len(files) && err == nil; i++ {
			held[i], err = has(files[i])
		}
		return held, err
	}, func(_ *section, step *volume.Step, ops []*volume.Op) error {
		step.Ops = ops
		return record(*step)
	})
}

// A recorder hears of an entry, and of its operations, just before it is written.
type recorder func(*section, *volume.Step, []*volume.Op) error

func recordNothing(*section, *volume.Step, []*volume.Op) error { return nil }

// A contentCheck says which files a commit may name.
type contentCheck func(*section, []content.Ref) ([]bool, error)

// commit checks content in the section that names it, so no collection can come between the two.
func (lg *Log) commit(ops []*volume.Op, check contentCheck, record recorder) (volume.Position, error) {
	return lg.extend(func(s *section) error {
		ops, err := s.admit(ops, check)
		for err == nil && len(ops) > 0 {
			ops, err = s.appendEntry(ops, record)
		}
		return err
	})
}

// admit drops repeated operations, and checks the content of the others.
func (s *section) admit(ops []*volume.Op, check contentCheck) ([]*volume.Op, error) {
	fresh, err := s.unordered(ops)
	if err != nil {
		return nil, err
	}
	var files, missing []content.Ref
	for _, op := range fresh {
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

// unordered returns, once each, those of some operations that the log does not have.
func (s *section) unordered(ops []*volume.Op) (fresh []*volume.Op, err error) {
	keys, seen := make([][]byte, len(ops)), make(map[volume.ID]bool, len(ops))
	for i, op := range ops {
		keys[i] = s.opKey(op.ID)
	}
	applied, err := kv.HasAll(s.store, keys)
	if err != nil {
		return nil, err
	}
	for i, op := range ops {
		if !applied[i] && !seen[op.ID] {
			fresh, seen[op.ID] = append(fresh, op), true
		}
	}
	return fresh, nil
}

// appendEntry writes one entry from the first operations, and returns the rest.
func (s *section) appendEntry(ops []*volume.Op, record recorder) ([]*volume.Op, error) {
	var (
		before = newMemo(s.at(s.head.Seq))
		after  = volume.NewOverlay(before)
		entry  volume.Entry
		order  []volume.ID
		size   int
		turns  = lastTurns{}
	)
	if !s.log.shared.Alone() {
		if err := before.foresee(ops[:min(len(ops), volume.MaxOpsPerMessage)]); err != nil {
			return nil, err
		}
	}
	all := ops
	entry.Note = volume.Note{Author: ops[0].Author(), Time: volume.TimeOf(time.Now().Truncate(time.Microsecond))}
	for ; len(ops) > 0 && size < entryBytes && len(entry.Results) < volume.MaxOpsPerMessage; ops = ops[1:] {
		if ops[0].Author() != entry.Author || hidesHistory(ops[0], after) || turns.endBefore(ops[0]) {
			break
		}
		d, err := s.detourFor(after, ops[0])
		if err != nil {
			return nil, err
		} else if len(d.missing) > 0 && len(entry.Results) > 0 {
			break
		} else if len(d.missing) > 0 {
			return append(d.missing, ops...), nil
		}
		nodes, outcome, err := d.apply(after, ops[0])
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
	step := volume.Step{After: s.head, Entry: entry}
	if err := record(s, &step, all[:len(entry.Results)]); err != nil {
		return nil, err
	}
	var need kv.Need
	if removesAny(all[:len(entry.Results)]) {
		need = kv.Removal
	}
	return ops, s.write(next, step.Entry, old, need)
}

// removesAny reports whether some operations are a way to make room, which a full disk should therefore take.
func removesAny(ops []*volume.Op) bool {
	return slices.ContainsFunc(ops, func(op *volume.Op) bool { return op.Kind == volume.OpRemove || removesAny(op.Parts) })
}

// hidesHistory reports whether op is a repair of something that the entry has changed.
// An entry keeps only its last records, and what a repair drops must be in the history.
func hidesHistory(op *volume.Op, entry *volume.Overlay) bool {
	return slices.ContainsFunc(op.Parts, func(part *volume.Op) bool {
		drops := part.In != nil || part.Kind == volume.OpRemove || part.Kind == volume.OpUpdate && part.WritesContent()
		return drops && (entry.Has(part.Node) || entry.Has(part.Base.Writer))
	})
}

func (s *section) write(next volume.Position, entry volume.Entry, old []*volume.Node, need kv.Need) error {
	b := kv.Batch{Need: need}
	s.writeEntry(&b, next, entry, old)
	if !s.log.shared.Alone() {
		b.Announce(s.name())
	}
	err := s.store.Write(&b)
	if err == nil {
		s.head = next
	}
	return err
}

func (t tables) writeEntry(b *kv.Batch, at volume.Position, entry volume.Entry, old []*volume.Node) {
	ordered := make(map[volume.ID]bool, len(entry.Results))
	for _, r := range entry.Results {
		ordered[r.Op] = true
		b.Put(t.opKey(r.Op), ordering{at.Seq, r.Outcome == volume.Refused}.encode())
	}
	ids := make([]volume.ID, len(entry.Nodes))
	for i, n := range entry.Nodes {
		ids[i] = n.ID
		b.Put(appendVersion(t.nodeKey(n.ID), at.Seq), volume.EncodeNodes(n))
		if key := n.ID.AppendKey(t.key(tableConflicts)); n.InConflict() {
			b.Put(key, nil)
		} else if old[i].InConflict() {
			b.Delete(key)
		}
		// A host that offers a version again knows its write only by the mark in the record.
		if !ordered[n.Writer] && n.MergedInto.IsZero() && !n.ID.ReadOnly() && !n.Writer.IsZero() && (old[i] == nil || !old[i].WrittenBy(n.Writer)) {
			b.Put(t.opKey(n.Writer), ordering{seq: at.Seq}.encode())
		}
	}
	volume.Relink(old, entry.Nodes,
		func(l volume.Link, _ *volume.Node) { b.Put(appendVersion(t.nameKey(l), at.Seq), nil) },
		func(l volume.Link, n *volume.Node) {
			b.Put(appendVersion(t.nameKey(l), at.Seq), append(n.ID.AppendKey(nil), byte(n.Kind)))
		})
	if len(entry.Ops) > 0 {
		b.PutBlob(t.numbered(tableIntents, at.Seq), volume.EncodeOps(entry.Ops...))
	}
	if entry.Time == (volume.Time{}) {
		entry.Time = volume.TimeOf(time.Now())
	}
	b.Put(t.logKey(at.Seq), logRecord{at, entry.Results, ids, entry.Note}.encode())
	b.Put(t.key(tableHead), at.Encode())
}
