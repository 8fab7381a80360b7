// Package inspect has the commands that look into a mounted cache: its status, its
// files and blocks, an archive of its pending work, and a check of its content.
package inspect

import (
	"cmp"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/venus/internal/backend"
	"github.com/caravanfs/caravanfs/venus/internal/custody"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
	"github.com/caravanfs/caravanfs/venus/internal/hoard"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/repair"
	"github.com/caravanfs/caravanfs/venus/internal/supply"
	"github.com/caravanfs/caravanfs/venus/internal/syncer"
)

// An Inspector is safe for concurrent use.
type Inspector struct {
	*backend.Parts
	Backend  backend.Backend
	Supply   *supply.Supply
	Fetcher  *fetch.Fetcher
	Hoard    *hoard.Hoard
	Repairer *repair.Repairer
	Custody  *custody.Custody
	// CacheSize is the limit that the cache was given.
	CacheSize int64
}

// Space returns the cache's present room.
func (in *Inspector) Space() api.Space {
	u := in.Cache.Usage()
	return api.Space{CacheSize: u.Limit, CacheUsed: u.Used, CacheRoom: in.Tree.Room()}
}

// Status returns the present state. It never waits for the network.
func (in *Inspector) Status() api.Status {
	link := in.Link.State()
	s := api.Status{
		Volume: in.Volume, Host: in.Author.Host, Right: in.View.Right(), Ended: in.View.Ended(),
		Connected: link.Connected, Disconnected: link.Forced, Strong: in.Tree.Strong(),
		Paused: in.Uploader.Brake.On(), Forked: in.Syncer.Forked(), Snapshot: in.Syncer.Snapshot,
		Policy: in.Steward.Policy().String(), Lacking: in.Custody.Lacking(),
		Misses: in.Supply.Misses(), Hoard: in.Hoard.Last(),
		BytesFromServer: in.Meter.Received(), BytesToServer: in.Meter.Sent(), BytesFromLookaside: in.Fetcher.FromSources.Load(),
		CacheDir: in.CacheDir, Space: in.Space(),
	}
	if in.Syncer.Every > 0 {
		s.Follow = in.Syncer.Every.String()
	} else if in.Syncer.Every < 0 {
		s.Follow = "manual"
	}
	if problem := in.Syncer.Problem(); problem != nil {
		s.Problem, s.Refused = problem.Error(), syncer.Refused(problem)
	}
	in.describePending(&s)
	// Work that has just left the outbox shows in these.
	files, bytes := in.Golden.Count()
	s.Golden, s.Sequence = api.Holding{Files: int64(files), Bytes: bytes}, in.View.Position().Seq
	s.Conflicts, s.Rejected = in.Repairer.CountConflicts(), in.Repairer.Rejections()
	in.describeLosses(&s)
	if _, problem := in.View.SetList(); problem != nil && s.Problem == "" {
		s.Problem = problem.Error()
	}
	in.Backend.Describe(&s)
	return s
}

func (in *Inspector) describePending(s *api.Status) {
	unsaved := in.Tree.Unsaved()
	pending := unsaved.Saved
	s.Pending, s.PendingBytes = unsaved.Files+pending.Entries+pending.Owed, in.Cache.Usage().Pinned+in.Tree.Buffered()
	if s.Pending == 0 && pending.Staying > 0 {
		// What stays on this host is pinned too.
		s.PendingBytes = 0
	}
	if in.Follower.Hold.Held() || in.Tree.Expecting() {
		s.Pending -= pending.Committed
	}
	if pending.Waiting != nil {
		s.Waiting = pending.Waiting.Error()
	}
}

func (in *Inspector) describeLosses(s *api.Status) {
	s.Damaged = append(append([]string{}, outbox.LostPaths(in.Store.Damaged())...), in.View.Outbox.Damaged()...)
	torn, why := in.Tree.Torn()
	s.Damaged, s.Torn = append(s.Damaged, torn...), torn
	if why != nil && s.Problem == "" {
		s.Problem = why.Error()
	}
	gone := in.Store.Verify()
	lost := cmp.Or(gone, in.Store.Gap())
	if lost == nil {
		return
	}
	s.CacheLost = lost.Error()
	for _, e := range in.View.Outbox.Uncommitted() {
		if gone != nil || !in.Cache.HasAll(e.Op().New.Content) {
			s.Lost = append(s.Lost, e.Path())
		}
	}
	slices.Sort(s.Lost)
	s.Lost = slices.Compact(s.Lost)
}
