package view

import (
	"path"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

// A Hold says when an operation may leave this host.
type Hold uint8

const (
	// Free means at once.
	Free Hold = iota
	// UntilPublished saves it, and keeps it here until Publish or a crash.
	UntilPublished
	// UntilSaved does not even save it until a held update or Publish follows.
	UntilSaved
)

// Done is what an operation did.
type Done struct {
	Outcome volume.Outcome
	Changes []Change
	// Deleted is the node whose last name went, or nil.
	Deleted *volume.Node
	// Orphans are blocks of cancelled work. They stay pinned, for a program that
	// has the file open, until the caller passes them to Unpin.
	Orphans []content.Piece
}

// Do shows op at once and adds it to the pending log. The caller has checked
// nothing; POSIX's objections come back as errors.
func (v *View) Do(op *volume.Op, hold Hold) (Done, error) {
	// What a program has written to a file that was already open is kept all the same.
	if hold != UntilPublished {
		if err := v.CheckWritable(); err != nil {
			return Done{}, err
		}
	}
	if err := volume.Precheck(v.overlay, op); err != nil {
		return Done{}, err
	}
	rival := v.unorderedRival(op)
	done, err := v.do(op, hold)
	if err != nil || rival == nil {
		return done, err
	}
	keep := volume.Op{ID: v.origin.Next(), Kind: volume.OpUpdate, Set: volume.Settle, User: op.User, Host: op.Host, Time: op.Time}
	keep = keep.On(rival.node)
	keep.To, keep.Seen.Conflicts = rival.name, nil
	kept, err := v.do(&keep, Free)
	done.Changes = append(done.Changes, kept.Changes...)
	return done, err
}

type named struct {
	node *volume.Node
	name volume.Link
}

// unorderedRival returns the side that op keeps by deleting a conflict copy, if the home has yet to order the two.
// Another host may then see them the other way round and delete the other, so the choice must be on record.
func (v *View) unorderedRival(op *volume.Op) *named {
	if op.Kind != volume.OpRemove {
		return nil
	}
	n, _ := v.Node(op.Node)
	if !n.InConflict() || !v.overlay.Has(n.ID) {
		return nil
	}
	for _, c := range n.Conflicts {
		if !c.Beside() || c.At != op.From {
			continue
		}
		rival, _ := v.Child(c.Wanted)
		if rival == nil || rival.ID == n.ID {
			continue
		}
		if committed, _ := v.mirror.Node(rival.ID); committed == nil || committed.Writer != rival.Writer || !slices.Contains(committed.Names(), c.Wanted) {
			return &named{rival, c.Wanted}
		}
	}
	return nil
}

func (v *View) do(op *volume.Op, hold Hold) (Done, error) {
	v.complete(op)
	nodes, outcome, err := volume.Apply(v.overlay, op)
	if err != nil || outcome == volume.Refused {
		return Done{Outcome: outcome}, err
	}
	done := Done{Outcome: outcome}
	e := &outbox.Entry{Op: op, Path: v.pathOf(op), Held: hold != Free, Unsaved: hold == UntilSaved, Clean: outcome == volume.Applied}
	for _, n := range nodes {
		old, err := v.overlay.Node(n.ID)
		if err != nil {
			return Done{}, err
		}
		done.Changes, e.Touched = append(done.Changes, Change{old, n}), append(e.Touched, n.ID)
		if old.Live() && n.Deleted && op.Kind != volume.OpGroup {
			done.Deleted = n
		}
	}
	plan := v.queue.Add(e, done.Deleted)
	if err := v.write(plan); err != nil {
		return Done{}, err
	}
	for _, n := range nodes {
		v.overlay.Set(n)
	}
	done.Orphans = v.commit(plan)
	return done, nil
}

// complete adds to an operation what only the view knows of its circumstances.
func (v *View) complete(op *volume.Op) {
	op.After = v.mirror.Position().Seq
	for _, step := range op.Steps() {
		v.noteOriginal(step.Subject())
		v.noteOriginal(step.Other)
	}
	if op.Kind != volume.OpCreate && op.Kind != volume.OpLink && op.Kind != volume.OpRename {
		return
	}
	id := v.queue.Predecessor(op)
	if id.IsZero() || id == op.Node {
		return
	}
	old, _ := v.Node(id)
	if old == nil || old.Kind == volume.Dir {
		return
	}
	op.Follows = new(old.Sighting())
	// The host's own pending writes may yet be cancelled or put off, and never count as unseen.
	if committed, _ := v.mirror.Node(id); old.Editor == op.Author() && committed != nil {
		op.Follows.Base, op.Follows.Seen.Cowriters = committed.Version, committed.Cowriters
	}
}

// noteOriginal says where to look if the home does not make a conflict copy that is only predicted.
func (v *View) noteOriginal(s volume.Sighting) {
	if s.Seen == nil {
		return
	}
	if n, _ := v.overlay.Node(s.Node); n != nil && !n.Original.IsZero() {
		if committed, _ := v.mirror.Node(n.ID); committed == nil {
			s.Seen.Original = n.Original
		}
	}
}

func (v *View) pathOf(op *volume.Op) string {
	op = op.Steps()[0]
	id, name := op.Node, ""
	if op.Kind != volume.OpUpdate && op.Kind != volume.OpRemove {
		id, name = op.To.Dir, op.To.Name
	}
	if n, _ := v.Node(id); n != nil {
		dir, _ := v.Path(n)
		return path.Join(dir, name)
	}
	return op.To.Name
}

// Publish lets a file's held save go to the home.
func (v *View) Publish(node volume.ID) error {
	plan := v.queue.Publish(node, func(dir volume.ID) volume.Time {
		if n, _ := v.Node(dir); n != nil {
			return n.Mtime
		}
		return volume.Time{}
	})
	if plan == nil {
		return nil
	}
	if err := v.write(plan); err != nil {
		return err
	}
	v.Unpin(v.commit(plan))
	return nil
}

func (v *View) write(plan *outbox.Plan) error {
	var b kv.Batch
	if plan.Stage(&b); len(b.Changes) == 0 {
		return nil
	}
	return v.store.Write(&b)
}

// commit carries out a stored plan, and returns the blocks that it no longer needs.
func (v *View) commit(plan *outbox.Plan) (orphans []content.Piece) {
	v.queue.Commit(plan)
	for _, e := range plan.New {
		v.pin(e, unsent)
		for _, id := range e.Touched {
			v.holders[id]++
		}
	}
	var changes []Change
	for _, e := range plan.Gone {
		orphans = append(orphans, e.Blocks...)
		for _, id := range e.Touched {
			if v.holders[id]--; v.holders[id] == 0 {
				old, _ := v.overlay.Node(id)
				delete(v.holders, id)
				v.overlay.Drop(id)
				if n, _ := v.overlay.Node(id); old.Live() || n.Live() {
					changes = append(changes, Change{old, n})
				}
			}
		}
	}
	v.Observe(changes)
	v.Moved.Raise()
	return orphans
}

// predict builds the overlay again from the mirror and the pending operations.
func (v *View) predict() error {
	overlay, holders := volume.NewOverlay(v.mirror), map[volume.ID]int{}
	var unclean []*outbox.Entry
	for e := range v.queue.All() {
		if e.Unsure {
			continue
		}
		nodes, outcome, err := volume.Apply(overlay, e.Op)
		if err != nil {
			return err
		}
		e.Clean, e.Touched = outcome == volume.Applied, nil
		e.Deletes = slices.ContainsFunc(nodes, func(n *volume.Node) bool { return n.Deleted })
		for _, n := range nodes {
			overlay.Set(n)
			holders[n.ID]++
			e.Touched = append(e.Touched, n.ID)
		}
		if e.Held && !e.Clean {
			unclean = append(unclean, e)
		}
	}
	v.overlay, v.holders = overlay, holders
	plan := outbox.Release(unclean)
	err := v.write(plan)
	if err == nil {
		v.queue.Commit(plan)
	}
	return err
}
