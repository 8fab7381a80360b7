package backend

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/syncer"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
	"github.com/caravanfs/caravanfs/venus/internal/va/replica"
)

// A serverless volume has its VA as its home, and a replica in each host's cache.
type serverless struct {
	*virtualA
	replica *replica.Replica
}

// NewServerless returns the backend of a volume whose VA is usually on a device, and starts nothing.
// With unbounded, the replica does not count against the size of the cache.
func NewServerless(p *Parts, device string, key *va.Key, unbounded bool) (Backend, error) {
	a, err := newVirtualA(p, key, device)
	if err != nil {
		return nil, err
	} else if !a.hasReplica() && p.View.Position() != (volume.Position{}) {
		return nil, errOtherVolume
	} else if err := a.dock.Check(); err != nil {
		return nil, err
	}
	r, err := replica.Open(replica.Options{
		Store: p.Store, Cache: p.Cache, View: p.View, Dock: a.dock, Logger: p.Logger, Damaged: p.Store.Damaged(),
	})
	if err != nil {
		return nil, err
	}
	p.Cache.Retain(r.Retained(), unbounded)
	p.Link = remote.NewLink(func(context.Context, time.Duration) (remote.Home, error) { return r.DialVA() })
	p.Names = remote.NewLink(func(context.Context, time.Duration) (remote.Home, error) { return r.DialNames(), nil })
	a.dock.Role = r
	a.holdsOnlyCopy = func(root *va.Root, h *va.Host) bool {
		return h.Standing == va.Awaited || h.Owed > 0 || len(unshared(root, h.Name)) > 0
	}
	return &serverless{a, r}, nil
}

func (s *serverless) Connect(ctx context.Context) error {
	r := s.replica
	// A check may have found damage while the cache was not mounted. If this fails, replay tries again.
	_ = r.Mend()
	visit, err := s.dock.Connect(ctx, s.dock.Usual, dock.Asked, 0)
	if err == nil {
		r.Show(visit)
	} else if s.dock.Ledger.Root() == nil {
		return err
	}
	s.Start(func(ctx context.Context) { s.Link.Run(ctx, r.Serve) })
	s.Start(func(ctx context.Context) { s.Names.Run(ctx, s.Follower.Serve) })
	if err := s.Names.Do(ctx, func(remote.Home) error { return nil }); err != nil {
		return err
	}
	if visit != nil {
		// A VA that fails now leaves a mount that works without it.
		_ = s.Syncer.Arrive(ctx, visit)
	}
	return s.View.Moved.Until(ctx, func() bool { return s.View.Position().Seq >= r.Shown().Seq || s.Syncer.Forked() })
}

func (s *serverless) Identity() string { return "va/" + s.dock.Key.Fingerprint() }

// Patience is just long enough to find a VA that has been plugged in.
func (s *serverless) Patience() time.Duration { return 2 * time.Second }

// A replica keeps all history, so it need not be asked to.
func (s *serverless) KeepBase(context.Context) {}
func (s *serverless) KeepHistory(uint64)       {}

func (s *serverless) LearnLog(ctx context.Context) error { return s.ReplayVA(ctx) }
func (s *serverless) HeedDamage(context.Context) error   { return s.replica.Mend() }

func (s *serverless) Flush(ctx context.Context) error {
	visit, err := s.dock.Visit()
	if err != nil {
		return err
	}
	// Content that is deferred from now on belongs to later work.
	late := s.dock.Ledger.Holdings().Late
	if err := visit.Flush(ctx); err != nil {
		return err
	}
	return s.replica.CheckRecorded(visit, late)
}

func (s *serverless) Show(_ context.Context, visit *dock.Visit) (shown func() bool) {
	head, reachable := s.replica.Show(visit)
	s.Link.Retry()
	return func() bool {
		goal := s.replica.Shown()
		if stalled, _ := visit.Stalls(); reachable && stalled == nil {
			goal = head
		}
		at, link := s.View.Position(), s.Link.State()
		if s.Follower.Hold.Held() {
			at = s.replica.Shown()
		}
		return at.Seq >= goal.Seq && (link.Connected || link.Forced)
	}
}

func (s *serverless) AttachVA(_ context.Context, spec va.Spec) error {
	return cmp.Or(spec.Check(), errors.New("this volume has its VA; to replace a lost one, run cfs va rebuild DEVICE"))
}

func (s *serverless) DisconnectVA(ctx context.Context) error {
	ejected, err := s.eject(ctx, func(visit *dock.Visit) error {
		await := func(ctx context.Context, sent func() bool) error {
			return syncer.During(ctx, visit, func() bool {
				// Work that fits goes on beside what the VA has refused.
				full := s.View.Outbox.Refusal() != nil && !s.View.Outbox.Summary().Moving
				return sent() || full || s.Uploader.Stopped() != nil || s.Link.State().Forced
			})
		}
		_, err := s.Syncer.SendAll(ctx, await)
		if err == nil && s.Uploader.Problem() != nil {
			// The attempt that failed may have begun before the last small file was saved.
			_, err = s.Syncer.SendAll(ctx, await)
		}
		return err
	})
	if !ejected {
		return err
	}
	// Names that only the VA had go with it.
	if err := s.View.Moved.Until(ctx, func() bool { return s.View.Position().Seq <= s.replica.Shown().Seq }); err != nil {
		return err
	}
	if err := s.Link.Changed.Until(ctx, func() bool {
		_, away := s.dock.Visit()
		return !s.Link.State().Connected || away == nil
	}); err != nil {
		return err
	}
	return s.Tree.Drain(ctx)
}

func (s *serverless) RebuildVA(ctx context.Context, device string, size int64, force bool) error {
	if force {
		s.replica.DropSnapshots.Store(true)
		defer s.replica.DropSnapshots.Store(false)
	}
	return s.virtualA.RebuildVA(ctx, device, size, force)
}

func (s *serverless) AddVAHost(_ context.Context, name string, force bool) error {
	return s.changeHost(name, force, func(root *va.Root) error { return root.AddHost(name) })
}

func (s *serverless) Describe(mount *api.Status) {
	root := s.dock.Known()
	everything, _ := root.Copies()
	status := s.describe(root, everything, func(taking, giving error) error {
		return cmp.Or(taking, s.Uploader.Problem(), giving, s.outOfDate(root))
	})
	// Late content counts as unrecorded, and no one waits for old versions.
	holdings := s.dock.Ledger.Holdings()
	status.Unshared = amountOf(unshared(root, s.Author.Host).Without(holdings.Late).Without(holdings.Old))
	status.OneCopy = amountOf(root.OnOneDisk())
	for i, h := range root.Members() {
		host := &status.Hosts[i]
		status.OneCopy = status.OneCopy.Plus(host.Unrecorded)
		// The hosts' holdings have that content, so it is in OneCopy already.
		owed := api.Amount{Changes: int(min(1, h.Owed)), Bytes: h.Owed}
		host.Unrecorded = host.Unrecorded.Plus(owed)
		if host.Here {
			status.Unrecorded = host.Unrecorded
			mount.Pending, mount.PendingBytes = mount.Pending+owed.Changes, mount.PendingBytes+owed.Bytes
		}
	}
	mount.Server, mount.VA = "va:"+status.Device, status
}

// outOfDate fails if this host and the VA do not have the whole log between them.
func (s *serverless) outOfDate(root *va.Root) error {
	if root.Here.With(s.dock.Ledger.Holdings().Has...).HasAll(va.Entries(0, root.Head.Seq)) {
		return nil
	}
	return errors.New("this host shows an older tree until the VA has brought the rest from another host")
}

// unshared returns what only a host has, unless there is no other to give it to.
func unshared(root *va.Root, name string) va.Set {
	h := root.Host(name)
	if h == nil || len(root.Members()) < 2 {
		return nil
	}
	_, once := root.Copies()
	return once.Within(h.Has)
}
