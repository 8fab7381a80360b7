package backend

import (
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/store/va"
)

func amountOf(s va.Set) api.Amount {
	return api.Amount{Changes: int(s.Of(va.Log).Size()), Bytes: s.Packs().Size()}
}

// describe returns what both backends say of a VA. Everything is what a host needs in order to be complete,
// and explain says what holds a connected VA up, given what has stalled taking and giving.
func (a *virtualA) describe(root *va.Root, everything va.Set, explain func(taking, giving error) error) *api.VAStatus {
	s := &api.VAStatus{Device: a.dock.Device(), Size: root.Size, Unrecorded: api.Amount(a.unrecorded())}
	visit, problem := a.dock.Visit()
	if problem == nil {
		s.Connected, s.Used, s.Room = true, visit.Used(), visit.LastRoom()
		problem = explain(visit.Stalls())
	}
	if problem != nil {
		s.Problem = problem.Error()
	}
	if me := root.Host(a.Author.Host); me != nil {
		s.SameDisk = me.SharesDisk
	}
	for _, h := range root.Members() {
		host := api.VAHost{
			Name: h.Name, Here: h.Name == a.Author.Host, Joined: h.Cache != 0, Awaited: h.Standing == va.Awaited,
			Needs: amountOf(everything.Without(h.Has)), Unrecorded: api.Amount(h.Unrecorded),
		}
		if host.Here {
			// The root may have an older count.
			host.Unrecorded = s.Unrecorded
		}
		s.Hosts = append(s.Hosts, host)
	}
	return s
}

// unrecorded counts the pending work that has reached neither the VA nor the server.
func (a *virtualA) unrecorded() va.Backlog {
	unsaved := a.Tree.Unsaved()
	pending, owed := unsaved.Saved, a.owed()
	// Changes may share blocks.
	bytes := min(pending.UnrecordedBytes+owed.Bytes, a.Cache.Usage().Pinned)
	return va.Backlog{Changes: unsaved.Files + pending.Unrecorded + owed.Changes, Bytes: bytes}
}
