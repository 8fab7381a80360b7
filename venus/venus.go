// Package venus is the cache manager of a mount. It shows one volume as a
// Tree, serves it from a cache whatever the network does, fetches what is
// missing from the cheapest place, and sends changes home in the background.
// It knows nothing of FUSE.
package venus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/lookaside/peer"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/internal/sources"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/venus/internal/backend"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/custody"
	"github.com/caravanfs/caravanfs/venus/internal/custody/golden"
	"github.com/caravanfs/caravanfs/venus/internal/custody/steward"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
	"github.com/caravanfs/caravanfs/venus/internal/follow"
	"github.com/caravanfs/caravanfs/venus/internal/hoard"
	"github.com/caravanfs/caravanfs/venus/internal/inspect"
	"github.com/caravanfs/caravanfs/venus/internal/names"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/prefetch"
	"github.com/caravanfs/caravanfs/venus/internal/repair"
	"github.com/caravanfs/caravanfs/venus/internal/snapshots"
	"github.com/caravanfs/caravanfs/venus/internal/store"
	"github.com/caravanfs/caravanfs/venus/internal/supply"
	"github.com/caravanfs/caravanfs/venus/internal/syncer"
	"github.com/caravanfs/caravanfs/venus/internal/transfers"
	"github.com/caravanfs/caravanfs/venus/internal/tree"
	"github.com/caravanfs/caravanfs/venus/internal/upload"
	"github.com/caravanfs/caravanfs/venus/internal/va/relay"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

var (
	// ErrOffline is the kind of error for what is not cached while the server is out of reach.
	ErrOffline = remote.ErrOffline
	// ErrDenied is the kind of error for what the server does not let the user do.
	ErrDenied = remote.ErrDenied
)

// sourcesDir is where a cache remembers its sources.
const sourcesDir = "lookaside"

// A Venus manages one cache. It is safe for concurrent use. It only wires its parts together,
// and has their commands as its methods: Sync, Disconnect and Reconnect are the syncer's, and Status the inspector's.
type Venus struct {
	*syncer.Syncer
	*inspect.Inspector
	*repair.Repairer
	*snapshots.History
	*custody.Custody
	*hoard.Hoard
	*transfers.Dispatcher
	backend.Commands

	parts   *backend.Parts
	backend backend.Backend
	tasks   *tasks
}

// Open opens the cache and connects. A volume that the cache already knows
// opens with no server in reach.
func Open(ctx context.Context, o Options) (*Venus, error) {
	unbounded := o.CacheSize == 0
	if err := o.complete(); err != nil {
		return nil, err
	}
	s, err := store.Open(o.CacheDir, o.disk, cache.SegmentSize(o.CacheSize), o.Logger)
	if err != nil {
		return nil, err
	}
	v := &Venus{tasks: newTasks()}
	if err = v.load(s, &o); err != nil {
		err = fmt.Errorf("%s: %w", o.CacheDir, err)
	} else {
		v.backend, err = o.chooseBackend(v.parts, unbounded)
	}
	if err != nil {
		v.tasks.stop()
		return nil, errors.Join(err, s.Close())
	}
	err = v.startWorkers(ctx, &o)
	if err == nil {
		err = v.backend.Connect(ctx)
	}
	if err == nil && o.Snapshot != "" {
		err = v.ShowSnapshot(ctx, o.Snapshot)
	}
	if err != nil {
		_ = v.Close()
		return nil, err
	}
	v.tasks.start(v.backend.WatchVA)
	return v, nil
}

// load makes the parts that need no home, from what the cache has stored.
func (v *Venus) load(s *store.Store, o *Options) (err error) {
	p := &backend.Parts{
		Store: s, Cache: cache.New(s.Log, o.CacheSize, s.Space, o.Logger), Meter: new(transport.Meter), Logger: o.Logger,
		Author: &outbox.Author{Author: o.author(), Origin: volume.NewOrigin(), Store: s, Skew: o.skew},
		Volume: o.Volume, CacheDir: o.CacheDir, Devices: o.devices, Start: v.tasks.start,
	}
	transfers.RestoreLimits(s, p.Meter)
	p.View, err = view.Open(view.Options{
		Store: s, Cache: p.Cache, Author: p.Author, Damaged: s.Damaged(), Intact: s.Intact, TailSize: o.tailSize(),
	})
	if err != nil {
		return err
	}
	if p.Golden, err = golden.Open(s, p.Cache, o.Host); err != nil {
		return err
	}
	p.Follower = &follow.Follower{View: p.View, Store: s, Cache: p.Cache, Author: p.Author, Logger: o.Logger}
	p.Uploader = &upload.Uploader{
		View: p.View, Store: s, Cache: p.Cache, Golden: p.Golden, Meter: p.Meter, Logger: o.Logger,
		Held: p.Follower.Hold.Held,
	}
	p.Steward = &steward.Steward{
		View: p.View, Store: s, Golden: p.Golden, Uploader: p.Uploader, Logger: o.Logger,
		Patience: cmp.Or(o.hostPatience, o.DeadAfter/3),
	}
	p.Syncer = &syncer.Syncer{
		Store: s, View: p.View, Author: p.Author, Follower: p.Follower, Uploader: p.Uploader, Steward: p.Steward,
		Every: o.Follow, Snapshot: o.Snapshot,
	}
	p.Steward.Load()
	p.Syncer.Load()
	v.parts = p
	return nil
}

func (o *Options) chooseBackend(p *backend.Parts, unbounded bool) (backend.Backend, error) {
	if o.VA != "" {
		return backend.NewServerless(p, o.VA, o.VAKey.key, unbounded)
	}
	return backend.NewServer(p, backend.ServerOptions{
		Dialer: rpc.Dialer{Address: o.Address, Key: o.Key, Meter: p.Meter, Net: o.Dial, DeadAfter: o.DeadAfter},
		// This is about where revalidating a large cache costs less than the log.
		MostBehind: cmp.Or(o.mostBehind, 100_000),
		Share:      o.Share, Advertise: o.Advertise, Discover: o.Discover, Metered: o.Metered,
	})
}

// startWorkers makes the parts that use the backend, and starts those that work in the background.
func (v *Venus) startWorkers(ctx context.Context, o *Options) error {
	p, b := v.parts, v.backend
	p.Sources = lookaside.NewSet(lookaside.Options{
		StateDir: filepath.Join(o.CacheDir, sourcesDir), Open: v.openSource, Logger: o.Logger,
	})
	p.Lister = &names.Lister{View: p.View, Link: p.Names, Meter: p.Meter, Sources: p.Sources, Thrifty: o.Metered, Start: p.Start}
	fetcher := fetch.New(fetch.Options{
		Cache: p.Cache, Sources: p.Sources, Peers: p.Peers, Link: p.Link, Meter: p.Meter, Thrifty: o.Metered, Start: p.Start,
	})
	files := &supply.Supply{
		View: p.View, Author: p.Author, Cache: p.Cache, Lister: p.Lister, Fetcher: fetcher, Sources: p.Sources,
		Meter: p.Meter, Link: p.Link, Window: o.readAhead(), WholeFile: o.wholeFile(),
		Follows: func() bool { return p.Steward.Policy() == volume.Shared },
	}
	u := p.Uploader
	u.Link, u.Fetcher, u.Yield, u.OthersDeliver = p.Link, fetcher, fetcher.Yield, p.Peers.OwnHostsAreOnline
	u.Policy, u.AwaitPolicy = p.Steward.Policy, p.Steward.AwaitPolicy
	p.Steward.Link, p.Steward.Fetcher = p.Link, fetcher
	p.Tree = tree.New(tree.Options{
		Store: p.Store, Cache: p.Cache, View: p.View, Author: p.Author, Lister: p.Lister, Supply: files, Link: p.Link,
		Uploader: u, Steward: p.Steward, Metered: o.Metered, CacheSize: o.CacheSize, Borrowed: b.KeepHistory, Start: p.Start,
		Planner: &prefetch.Planner{
			View: p.View, Cache: p.Cache, Names: p.Lister, Meter: p.Meter, Thrifty: o.Metered,
			Window: files.Window, Fetch: files.Soon, Start: p.Start,
		},
	})
	p.Steward.IsOpen = p.Tree.HasOpen
	p.Cache.HoldRoom(p.Store.Margin, p.Tree.Buffered)
	s := p.Syncer
	s.Link, s.Names, s.Lister, s.Tree, s.Dock, s.Home = p.Link, p.Names, p.Lister, p.Tree, b.Dock(), b

	v.Syncer, v.Commands = s, b
	v.Hoard = &hoard.Hoard{
		Store: p.Store, View: p.View, Cache: p.Cache, Names: p.Lister, Link: p.Link, Fetcher: fetcher,
		Describe: files.DescribeAll, BeforeWalk: s.CatchUpIfFollowing, Brake: &u.Brake, Logger: o.Logger,
		Everything: func() bool { return p.Steward.Policy() == volume.Mobile && !o.Metered && o.Snapshot == "" },
	}
	v.Dispatcher = &transfers.Dispatcher{Parts: p, Fetcher: fetcher}
	v.Repairer = &repair.Repairer{
		View: p.View, Author: p.Author, Lister: p.Lister, Tree: p.Tree, Cache: p.Cache, Supply: files,
		Syncer: s, LearnLog: b.LearnLog,
	}
	v.History = &snapshots.History{View: p.View, Author: p.Author, Lister: p.Lister, Tree: p.Tree, Syncer: s}
	v.Custody = &custody.Custody{
		Cache: p.Cache, View: p.View, Author: p.Author, Link: p.Link, Sources: p.Sources, Fetcher: fetcher,
		Uploader: u, Golden: p.Golden, Steward: p.Steward, Syncer: s,
	}
	v.Inspector = &inspect.Inspector{
		Parts: p, Backend: b, Supply: files, Fetcher: fetcher, Hoard: v.Hoard, Repairer: v.Repairer, Custody: v.Custody,
		CacheSize: o.CacheSize,
	}

	if err := p.Tree.Recover(ctx); err != nil {
		return fmt.Errorf("%s: %w", o.CacheDir, err)
	}
	v.Keep(p.Start)
	for _, run := range []func(context.Context){p.Cache.Run, u.Run, p.Steward.Run, s.Run} {
		p.Start(run)
	}
	return nil
}

func (v *Venus) openSource(ctx context.Context, request lookaside.Request) (lookaside.Source, error) {
	if request.Path == sources.VA {
		return relay.OpenSource(v.backend.Dock())
	} else if strings.HasPrefix(request.Path, peer.Scheme) && v.parts.Peers != nil {
		return peer.Open(ctx, request, v.parts.Peers)
	}
	return sources.Open(ctx, request)
}

// Tree returns the volume's files.
func (v *Venus) Tree() *Tree { return v.parts.Tree }

// Sources returns the lookaside sources.
func (v *Venus) Sources() *lookaside.Set { return v.parts.Sources }

// Right returns the user's right to the volume, as the server last gave it.
func (v *Venus) Right() access.Right { return v.parts.View.Right() }

// Peers describes the other mounts that this one knows. It never waits for the network.
func (v *Venus) Peers() (peer.Report, error) {
	if v.parts.Peers == nil {
		return peer.Report{}, sources.ErrNoPeers
	}
	return v.parts.Peers.Report(), nil
}

// Close saves whatever is open and lets go of the cache. Pending work stays in it.
func (v *Venus) Close() error {
	err := v.parts.Tree.SaveAll(true)
	v.tasks.stop()
	return errors.Join(err, v.parts.Sources.Close(), v.parts.Store.Close())
}
