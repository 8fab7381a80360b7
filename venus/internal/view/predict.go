package view

import (
	"bytes"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/feed"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

// A witness notes which nodes the rules read.
type witness struct {
	volume.Records
	read []volume.ID
}

func (w *witness) Node(id volume.ID) (*volume.Node, error) {
	w.read = append(w.read, id)
	return w.Records.Node(id)
}

// forecast is volume.Apply, and also sums up the result for the outbox.
func forecast(records volume.Records, op *volume.Op) ([]*volume.Node, volume.Outcome, outbox.Forecast, error) {
	w := &witness{Records: records}
	nodes, outcome, err := volume.Apply(w, op)
	f := outbox.Forecast{Clean: outcome == volume.Applied, GivesWay: outcome >= volume.Conflicted}
	if !f.Clean {
		f.Met = w.read
	}
	for _, n := range nodes {
		f.Touched, f.Deletes = append(f.Touched, n.ID), f.Deletes || n.Deleted
	}
	for _, step := range op.Steps() {
		f.Folders = withAncestors(f.Folders, records, step.To.Dir)
		if step.From.Dir != step.To.Dir {
			f.Folders = withAncestors(f.Folders, records, step.From.Dir)
		}
	}
	return nodes, outcome, f, err
}

// withAncestors adds to a list a folder, which may be zero, and those above it as far as they are known.
func withAncestors(folders []volume.ID, records volume.Records, dir volume.ID) []volume.ID {
	const mostLevels = 256
	for level := 0; level < mostLevels && !dir.IsZero(); level++ {
		folders = append(folders, dir)
		n, _ := records.Node(dir)
		if n == nil || len(n.Links) == 0 {
			break
		}
		dir = n.Parent()
	}
	return folders
}

// predict builds the overlay again from the mirror and the pending operations.
func (tx *Tx) predict() error {
	overlay, whole := volume.NewOverlay(tx.mirror), true
	again, err := tx.outbox.Forecast(func(op *volume.Op) (outbox.Forecast, error) {
		nodes, _, f, err := forecast(overlay, op)
		for _, n := range nodes {
			overlay.Set(n)
		}
		whole = err == nil
		return f, err
	})
	if again {
		return tx.predict()
	} else if whole {
		tx.overlay = overlay
	}
	return err
}

// predictAgain also adds to before the records that pending work covers only now.
func (tx *Tx) predictAgain(before map[volume.ID]*volume.Node) error {
	err := tx.predict()
	for _, id := range tx.overlay.IDs() {
		if _, known := before[id]; !known {
			before[id], _ = tx.mirror.Node(id)
		}
	}
	return err
}

// predictAfresh is for an outbox whose order has changed, and returns what that changes in the view.
func (tx *Tx) predictAfresh() (changes feed.Event) {
	before := map[volume.ID]*volume.Node{}
	for _, id := range tx.overlay.IDs() {
		before[id], _ = tx.overlay.Node(id)
	}
	// The work is stored either way, and its conflict has it predicted again when the home answers.
	_ = tx.predictAgain(before)
	for id, old := range before {
		if n, _ := tx.overlay.Node(id); n != old {
			changes = append(changes, feed.Change{Old: old, New: n})
		}
	}
	tx.moved.Raise()
	return changes
}

// uncover shows the committed records of nodes that no pending work changes any more.
func (tx *Tx) uncover(ids []volume.ID) {
	var changes feed.Event
	for _, id := range ids {
		if !tx.overlay.Has(id) {
			continue
		}
		old, _ := tx.overlay.Node(id)
		tx.overlay.Drop(id)
		if n, _ := tx.overlay.Node(id); old.Live() || n.Live() {
			changes = append(changes, feed.Change{Old: old, New: n})
		}
	}
	tx.feed.Publish(changes)
	tx.moved.Raise()
}

// A foresight says that a log entry leaves the forecasts of all pending work as they are.
// That keeps the cost of following the log apart from the amount that is pending.
type foresight struct {
	// folders are new records for the overlay, of folders whose entries another host has changed too.
	folders []*volume.Node
}

// foresee returns nil if the pending work must be predicted again after an entry.
func (tx *Tx) foresee(entry volume.Entry) *foresight {
	expected, own := map[volume.ID]bool{}, 0
	for _, r := range entry.Results {
		e := tx.outbox.Find(r.Op)
		if e == nil {
			continue
		}
		f := tx.outbox.ForecastOf(e)
		if !f.Clean || r.Outcome != volume.Applied {
			return nil
		}
		own++
		for _, id := range f.Touched {
			expected[id] = true
		}
	}
	seen, foreign := new(foresight), own < len(entry.Results)
	for _, n := range entry.Nodes {
		if foreign && tx.bearsOnPending(n) {
			return nil
		} else if !tx.overlay.Has(n.ID) || !foreign && expected[n.ID] {
			continue
		}
		folder := tx.rebased(n)
		if folder == nil || !foreign || expected[n.ID] {
			return nil
		}
		seen.folders = append(seen.folders, folder)
	}
	return seen
}

// bearsOnPending reports whether another host's change to a node may alter what pending work does to others.
func (tx *Tx) bearsOnPending(n *volume.Node) bool {
	if tx.outbox.Len() == 0 {
		return false
	} else if tx.outbox.Pending(n.ID) || !n.MergedInto.IsZero() || !n.Original.IsZero() {
		return true
	}
	old, _ := tx.mirror.Node(n.ID)
	if old != nil && n.Kind == volume.Dir && old.Parent() != n.Parent() {
		// Moving it can turn a pending move elsewhere into a cycle.
		return true
	}
	for _, l := range slices.Concat(old.Names(), n.Links) {
		moved := slices.Contains(old.Names(), l) != slices.Contains(n.Names(), l)
		if moved && (tx.outbox.Mentions(l) || !tx.overlay.Names(l.Dir)[l.Name].IsZero()) {
			return true
		}
		// It may be the same as, or no longer the same as, what pending work has put beside it.
		// The note of that conflict also says who last changed it.
		if len(tx.overlay.Disputes.Over(l)) > 0 {
			return true
		}
	}
	return false
}

// rebased returns the overlay's record of a folder as it is on top of a new committed one.
// It returns nil unless each side has only added and removed names there, and pending work has done so cleanly.
func (tx *Tx) rebased(folder *volume.Node) *volume.Node {
	old, _ := tx.mirror.Node(folder.ID)
	shown, _ := tx.overlay.Node(folder.ID)
	if !old.Live() || old.Kind != volume.Dir || tx.outbox.Troubled(folder.ID) ||
		!sameButForEntries(old, folder) || !sameButForEntries(old, shown) {
		return nil
	}
	// Whoever added last is the editor, and the counts may hide that pending work has added.
	added := shown.Editor != old.Editor || shown.Entries > old.Entries
	if !added && folder.Editor != old.Editor {
		return nil
	}
	shown = shown.Clone()
	shown.Seq = folder.Seq
	shown.Entries += folder.Entries - old.Entries
	shown.Subdirs += folder.Subdirs - old.Subdirs
	return shown
}

func sameButForEntries(a, b *volume.Node) bool {
	like := *b
	like.Seq, like.Mtime, like.Ctime, like.Editor = a.Seq, a.Mtime, a.Ctime, a.Editor
	like.Entries, like.Subdirs = a.Entries, a.Subdirs
	return bytes.Equal(volume.EncodeNodes(a), volume.EncodeNodes(&like))
}
