package view

import (
	"cmp"
	"path"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/feed"
	"github.com/caravanfs/caravanfs/venus/internal/mirror"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

// Done is what an operation did.
type Done struct {
	Outcome volume.Outcome
	Changes feed.Event
	// Deleted is the node whose last name went, or nil.
	Deleted *volume.Node
	// Orphans are blocks of cancelled work. They stay pinned, for a program that
	// has the file open, until the caller releases them.
	Orphans []content.Piece
}

// Announce is Do for a caller other than the tree, whose users must hear of the changes.
func (tx *Tx) Announce(op *volume.Op) (volume.Outcome, error) {
	done, err := tx.Do(op, outbox.AtOnce)
	tx.cache.ReleaseAll(done.Orphans)
	tx.feed.Publish(done.Changes)
	return done.Outcome, err
}

// AnnounceAll is Announce for operations that a crash must not part. They cancel no earlier work.
func (tx *Tx) AnnounceAll(ops []*volume.Op, at string) error {
	if err := cmp.Or(tx.CheckWritable(), tx.cache.Admit(cache.NewWork, 0)); err != nil {
		return err
	}
	work := make([]outbox.Work, len(ops))
	for i, op := range ops {
		op.After = tx.mirror.Position().Seq
		work[i] = outbox.Work{Op: op, Path: at}
	}
	return tx.Adopt(mirror.Update{}, work)
}

// Do shows op at once and adds it to the outbox. The caller has checked
// nothing; POSIX's objections come back as errors. Its changes do not go to the feed.
func (tx *Tx) Do(op *volume.Op, when outbox.Release) (Done, error) {
	return tx.Add(outbox.Addition{Op: op, When: when})
}

// Add is Do with all that the outbox takes. It fills in the path and the forecast.
func (tx *Tx) Add(a outbox.Addition) (Done, error) {
	op := a.Op
	// What a program has written to a file that was already open is kept all the same.
	if a.When != outbox.WhenPublished {
		if err := tx.CheckWritable(); err != nil {
			return Done{}, err
		}
	}
	if err := volume.Precheck(tx.overlay, op); err != nil {
		return Done{}, err
	}
	if err := tx.admit(op, a.When); err != nil {
		return Done{}, err
	}
	rival := tx.unorderedRival(op)
	done, err := tx.do(a)
	if err != nil || rival == nil {
		return done, err
	}
	keep := volume.Op{Kind: volume.OpUpdate, Set: volume.Settle, Time: op.Time}.On(rival.node)
	keep.To, keep.Seen.Conflicts = rival.name, nil
	kept, err := tx.do(outbox.Addition{Op: tx.author.Sign(keep)})
	done.Changes = append(done.Changes, kept.Changes...)
	return done, err
}

// admit refuses an operation that a full disk might not let reach the home. A save was admitted with its writes.
func (tx *Tx) admit(op *volume.Op, when outbox.Release) error {
	switch {
	case when == outbox.WhenPublished:
		return nil
	case op.Kind == volume.OpRemove:
		return tx.cache.Admit(cache.Removal, 0)
	}
	return tx.cache.Admit(cache.NewWork, 0)
}

type named struct {
	node *volume.Node
	name volume.Link
}

// unorderedRival returns the side that op keeps by deleting a conflict copy, if the home has yet to order the two.
// Another host may then see them the other way round and delete the other, so the choice must be on record.
func (tx *Tx) unorderedRival(op *volume.Op) *named {
	if op.Kind != volume.OpRemove {
		return nil
	}
	n, _ := tx.Node(op.Node)
	if !n.InConflict() || !tx.overlay.Has(n.ID) {
		return nil
	}
	for _, c := range n.Conflicts {
		if !c.Beside() || c.At != op.From {
			continue
		}
		rival, _ := tx.Child(c.Wanted)
		if rival == nil || rival.ID == n.ID {
			continue
		}
		if committed, _ := tx.mirror.Node(rival.ID); committed == nil || committed.Writer != rival.Writer || !slices.Contains(committed.Names(), c.Wanted) {
			return &named{rival, c.Wanted}
		}
	}
	return nil
}

func (tx *Tx) do(a outbox.Addition) (Done, error) {
	op := a.Op
	tx.complete(op)
	tx.enrol(&a)
	nodes, outcome, f, err := forecast(tx.overlay, op)
	if a.Stay != outbox.Goes && f.GivesWay {
		outcome = volume.Refused
	}
	if err != nil || outcome == volume.Refused {
		return Done{Outcome: outcome}, err
	}
	done := Done{Outcome: outcome}
	for _, n := range nodes {
		old, err := tx.overlay.Node(n.ID)
		if err != nil {
			return Done{}, err
		}
		done.Changes = append(done.Changes, feed.Change{Old: old, New: n})
		if old.Live() && n.Deleted && op.Kind != volume.OpGroup {
			done.Deleted = n
		}
	}
	f.Deletes = done.Deleted != nil
	a.Path, a.Forecast, a.Deleted = tx.pathOf(op), f, done.Deleted
	// The forecast is for the end of the outbox. Among conflicts it does not hold for an earlier place.
	misplaced := tx.outbox.Followed(op.Node, a.Place) && (!f.Clean || tx.outbox.Troubled(op.Node))
	effect, err := tx.outbox.Add(a)
	if err != nil {
		return Done{}, err
	}
	if misplaced {
		return Done{Outcome: max(outcome, volume.Adjusted), Changes: tx.predictAfresh(), Orphans: effect.Orphans}, nil
	}
	for _, n := range nodes {
		tx.overlay.Set(n)
	}
	tx.uncover(effect.Untouched)
	done.Orphans = effect.Orphans
	return done, nil
}

// complete adds to an operation what only the view knows of its circumstances.
func (tx *Tx) complete(op *volume.Op) {
	op.After = tx.mirror.Position().Seq
	for _, step := range op.Steps() {
		tx.noteOriginal(step.Subject())
		tx.noteOriginal(step.Other)
	}
	if op.Kind != volume.OpCreate && op.Kind != volume.OpLink && op.Kind != volume.OpRename {
		return
	}
	id := tx.outbox.Predecessor(op)
	if id.IsZero() || id == op.Node {
		return
	}
	old, _ := tx.Node(id)
	if old == nil || old.Kind == volume.Dir {
		return
	}
	op.Follows = new(old.Sighting())
	// The host's own pending writes may yet be cancelled or put off, and never count as unseen.
	if committed, _ := tx.mirror.Node(id); old.Editor == op.Author() && committed != nil {
		op.Follows.Base, op.Follows.Seen.Cowriters = committed.Version, committed.Cowriters
	}
}

// noteOriginal says where to look if the home does not make a conflict copy that is only predicted.
func (tx *Tx) noteOriginal(s volume.Sighting) {
	if s.Seen == nil {
		return
	}
	if n, _ := tx.overlay.Node(s.Node); n != nil && !n.Original.IsZero() {
		if committed, _ := tx.mirror.Node(n.ID); committed == nil {
			s.Seen.Original = n.Original
		}
	}
}

func (tx *Tx) pathOf(op *volume.Op) string {
	op = op.Steps()[0]
	id, name := op.Node, ""
	if op.Kind != volume.OpUpdate && op.Kind != volume.OpRemove {
		id, name = op.To.Dir, op.To.Name
	}
	if n, _ := tx.Node(id); n != nil {
		dir, _ := tx.Path(n)
		return path.Join(dir, name)
	}
	return op.To.Name
}

// Publish lets a file's held save go to the home.
func (tx *Tx) Publish(node volume.ID) error {
	effect, wasHeld, err := tx.outbox.Publish(node, func(dir volume.ID) volume.Time {
		if n, _ := tx.Node(dir); n != nil {
			return n.Mtime
		}
		return volume.Time{}
	})
	if wasHeld && err == nil {
		tx.uncover(effect.Untouched)
		tx.cache.ReleaseAll(effect.Orphans)
	}
	return err
}
