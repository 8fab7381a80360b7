package view

import (
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/feed"
	"github.com/caravanfs/caravanfs/venus/internal/mirror"
)

// A record's change time is from the host that made the change, perhaps long before it came here.
// Backup programs look for change times since their last run, so they are shown the time of arrival.

// Ctime returns the change time to show for a node.
func (tx *Tx) Ctime(n *volume.Node) volume.Time {
	if n.ID.ReadOnly() {
		return n.Ctime
	}
	if arrived := tx.mirror.Arrived(n.ID); arrived != (volume.Time{}) && arrived.Time().After(n.Ctime.Time()) {
		return arrived
	}
	return n.Ctime
}

// looksChanged reports whether programs can tell n from what was shown before, which may be nil.
func looksChanged(old, n *volume.Node) bool {
	if !n.Live() || n.ID.ReadOnly() {
		return false
	}
	return !old.Live() || old.Ctime != n.Ctime || old.Content != n.Content || old.Attrs != n.Attrs ||
		!slices.Equal(old.Links, n.Links)
}

// arrivals finds the changes that an update brings to nodes with no pending work, given what was shown before.
func (tx *Tx) arrivals(u mirror.Update, before map[volume.ID]*volume.Node) map[volume.ID]volume.Time {
	if tx.mirror.Position() == (volume.Position{}) {
		return nil
	}
	arrived, now := map[volume.ID]volume.Time{}, volume.TimeOf(time.Now())
	for _, n := range u.Nodes {
		if !tx.overlay.Has(n.ID) && looksChanged(before[n.ID], n) {
			arrived[n.ID] = now
		}
	}
	return arrived
}

// notePredicted notes the rest, which show only once pending work has been predicted again.
func (tx *Tx) notePredicted(changes feed.Event, noted map[volume.ID]volume.Time) error {
	if noted == nil {
		return nil
	}
	arrived, now := map[volume.ID]volume.Time{}, volume.TimeOf(time.Now())
	for _, c := range changes {
		if looksChanged(c.Old, c.New) && noted[c.New.ID] == (volume.Time{}) {
			arrived[c.New.ID] = now
		}
	}
	if len(arrived) == 0 {
		return nil
	}
	return tx.mirror.Write(mirror.Update{Arrived: arrived}, new(kv.Batch))
}
