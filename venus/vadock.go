package venus

import (
	"context"
	"errors"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/sources"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
	"github.com/caravanfs/caravanfs/venus/internal/va/relay"
	"github.com/caravanfs/caravanfs/venus/internal/va/replica"
)

// A virtualA is a mount's side of its VA. A server's volume has a dock too,
// which is idle until it is given one.
type virtualA struct {
	dock *dock.Dock
	// replica is nil for a server's volume.
	replica *replica.Replica
}

func newVirtualA(v *Venus) (*virtualA, error) {
	o := &v.options
	ledger, err := dock.OpenLedger(v.store)
	if err != nil {
		return nil, err
	}
	d := &dock.Dock{Ledger: ledger, Devices: o.devices, Host: o.Host, Usual: o.VA, Logger: o.Logger, Start: v.tasks.start}
	d.CacheDir, d.Unrecorded = o.CacheDir, v.unrecorded
	if d.Devices == nil {
		d.Devices = va.Folders{}
	}
	root := ledger.Root()
	switch isReplica := root != nil && root.Top != nil; {
	case o.VA == "" && isReplica, o.VA != "" && !isReplica && v.position() != volume.Position{}:
		return nil, errors.New("the cache belongs to another volume; choose another --cache")
	case o.VA == "":
		d.Key = sealOf(o.Key, o.Volume)
	default:
		d.Key = o.VAKey.key
		err = d.Check()
	}
	return &virtualA{dock: d}, err
}

func (v *Venus) openCourier() (err error) {
	v.va.dock.Role, err = relay.Open(v.courierOptions())
	return err
}

func (v *Venus) courierOptions() relay.Options {
	return relay.Options{Store: v.store, Cache: v.cache, View: v.view, Follower: v.follower, Link: v.link, Dock: v.va.dock, Isolated: v.uploader.Paused}
}

func (v *Venus) linkToReplica(unbounded bool) error {
	r, err := replica.Open(replica.Options{Store: v.store, Cache: v.cache, View: v.view, Dock: v.va.dock, Logger: v.options.Logger, Damaged: v.store.Damaged()})
	if err != nil {
		return err
	}
	v.cache.Retain(r.Retained(), unbounded)
	v.va.replica, v.va.dock.Role = r, r
	v.link = remote.NewLink(func(context.Context, time.Duration) (remote.Home, error) { return r.DialVA() })
	v.names = remote.NewLink(func(context.Context, time.Duration) (remote.Home, error) { return r.DialNames(), nil })
	return nil
}

// startReplica needs the VA only for a new cache.
func (v *Venus) startReplica(ctx context.Context) error {
	r := v.va.replica
	// A check may have found damage while the cache was not mounted. If this fails, replay tries again.
	_ = r.Mend()
	visit, err := v.va.dock.Connect(ctx, v.options.VA, dock.Asked, 0)
	if err == nil {
		r.Show(visit)
	} else if v.va.dock.Ledger.Root() == nil {
		return err
	}
	v.tasks.start(func(ctx context.Context) { v.link.Run(ctx, r.Serve) })
	v.tasks.start(func(ctx context.Context) { v.names.Run(ctx, v.follower.Serve) })
	if err := v.names.Do(ctx, func(remote.Home) error { return nil }); err != nil {
		return err
	}
	if visit != nil {
		// A VA that fails now leaves a mount that works without it.
		_ = v.arrive(ctx, visit)
	}
	return v.view.Moved.Until(ctx, func() bool { return v.position().Seq >= r.Shown().Seq || v.forked() })
}

// watchVA puts to use a VA that has been plugged in.
func (v *Venus) watchVA(ctx context.Context) {
	for last := (*dock.Visit)(nil); ctx.Err() == nil; {
		changed := v.va.dock.Changed.Next()
		if visit, _ := v.va.dock.Visit(); visit != last && visit != nil {
			last = visit
			v.use(ctx, visit)
		} else if v.va.replica != nil {
			v.link.Retry()
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

// use may be called more than once for a visit. It returns a condition that
// holds, under no lock, once the VA's newest tree is shown.
func (v *Venus) use(ctx context.Context, visit *dock.Visit) (shown func() bool) {
	if v.va.replica == nil {
		if err := v.sources.Include(ctx, sources.VA); err != nil {
			v.options.Logger.Warn("cannot use the VA as a source", "error", err)
		}
		bundles := visit.Root().Here.Of(va.Log)
		return func() bool {
			stalled, _ := visit.Stalls()
			return stalled != nil || len(bundles.Within(visit.Root().Here).Without(v.va.dock.Ledger.Holdings().Has)) == 0
		}
	}
	head, reachable := v.va.replica.Show(visit)
	v.link.Retry()
	return func() bool {
		goal := v.va.replica.Shown()
		if stalled, _ := visit.Stalls(); reachable && stalled == nil {
			goal = head
		}
		at, link := v.position(), v.link.State()
		if v.follower.Hold.Held() {
			at = v.va.replica.Shown()
		}
		return at.Seq >= goal.Seq && (link.Connected || link.Forced)
	}
}

// arrive returns once programs see the newest tree that a VA offers.
func (v *Venus) arrive(ctx context.Context, visit *dock.Visit) error {
	if err := v.during(ctx, visit, v.use(ctx, visit)); err != nil {
		return err
	}
	return v.tree.handles.drain(ctx)
}

// during waits for done for as long as a visit lasts.
func (v *Venus) during(ctx context.Context, visit *dock.Visit, done func() bool) error {
	tick := time.NewTicker(20 * time.Millisecond)
	defer tick.Stop()
	for !done() {
		select {
		case <-tick.C:
		case <-visit.Context().Done():
			return visit.Err()
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}
