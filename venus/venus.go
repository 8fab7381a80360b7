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
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/custody/golden"
	"github.com/caravanfs/caravanfs/venus/internal/custody/steward"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
	"github.com/caravanfs/caravanfs/venus/internal/follow"
	"github.com/caravanfs/caravanfs/venus/internal/hoard"
	"github.com/caravanfs/caravanfs/venus/internal/names"
	"github.com/caravanfs/caravanfs/venus/internal/peers"
	"github.com/caravanfs/caravanfs/venus/internal/prefetch"
	"github.com/caravanfs/caravanfs/venus/internal/store"
	"github.com/caravanfs/caravanfs/venus/internal/upload"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// Defaults and limits for Options.
const (
	DefaultCacheSize     = 10 << 30
	MinCacheSize         = 8 << 20
	DefaultWholeFileSize = 64 << 20
)

// ErrOffline is the kind of error for what is not cached while the server is out of reach.
var ErrOffline = remote.ErrOffline

// Options say what to show and where to keep it.
type Options struct {
	Address string
	Volume  string
	Key     *rpc.Key
	// VA, with its key, takes the place of those three for a volume that has no
	// server. It is the absolute path of the device.
	VA    string
	VAKey *VAKey
	// Snapshot names one to show instead of the volume, read-only.
	Snapshot string
	// Follow is how often to show other hosts' changes. Zero means at once. See also FollowManually.
	Follow time.Duration
	// DeadAfter is how long the server may stay silent before it counts as gone. Zero means transport.DeadAfter.
	// It must span a few of the server's heartbeats.
	DeadAfter time.Duration
	// Dial replaces TCP. It may be nil.
	Dial func(ctx context.Context, address string) (net.Conn, error)

	CacheDir string
	// CacheSize, unless it is zero, also bounds the copy of a volume that has no server.
	CacheSize int64
	// WholeFileSize is the largest file that is fetched whole once any of it is read.
	WholeFileSize int64
	// Host labels this host's side of a conflict. It defaults to the machine's name.
	Host string
	// Metered makes saving traffic come before saving time.
	Metered bool
	// Share is the HOST:PORT at which to offer the cache to the volume's other readers.
	Share string
	// Advertise is the HOST:PORT that the server tells them instead, or "none".
	Advertise string
	// Discover looks for peers on the local networks, and with Share answers them.
	Discover bool
	Logger   *slog.Logger

	// Tests pass in a disk that fails, a clock that is wrong, and a short patience with the log.
	mostBehind uint32
	disk       seglog.Disk
	skew       time.Duration
	devices    va.Devices
}

// A Venus manages one cache. It is safe for concurrent use.
type Venus struct {
	options Options
	tasks   *tasks
	store   *store.Store
	cache   *cache.Cache
	view    *view.View
	meter   transport.Meter
	server  remote.Server
	// link leads to where work and content go, and names to where names come
	// from. They differ only with no server, when the second never fails.
	link, names *remote.Link
	follower    *follow.Follower
	va          *virtualA
	sources     *lookaside.Set
	peers       *peers.Group
	lister      *names.Lister
	fetcher     *fetch.Fetcher
	uploader    *upload.Uploader
	golden      *golden.Copies
	steward     *steward.Steward
	hoard       *hoard.Hoard
	author      *author
	tree        *Tree
	// greeted is the home's head when the present connection was made.
	greeted atomic.Uint64
	// forking is held while a fork begins or ends.
	forking sync.Mutex
}

// Open opens the cache and connects. A volume that the cache already knows
// opens with no server in reach.
func Open(ctx context.Context, o Options) (*Venus, error) {
	unbounded := o.CacheSize == 0
	if err := o.complete(); err != nil {
		return nil, err
	}
	v := &Venus{options: o, tasks: newTasks()}
	var err error
	if v.store, err = store.Open(o.CacheDir, o.disk, cache.SegmentSize(o.CacheSize), o.Logger); err != nil {
		return nil, err
	}
	v.cache = cache.New(v.store.Log, o.CacheSize, v.store.Space, o.Logger)
	v.author = &author{Author: o.author(), origin: volume.NewOrigin(), store: v.store, skew: o.skew}
	if v.view, err = view.Open(v.store, v.cache, v.author.origin, v.store.Damaged(), o.tailSize()); err == nil {
		v.follower = &follow.Follower{View: v.view, Store: v.store, Cache: v.cache, Author: o.author(), Logger: o.Logger, Greeted: v.greeted.Store, Wrote: v.author.wrote}
		v.golden, err = golden.Open(v.store, v.cache, o.Host)
	}
	if err == nil {
		v.uploader = &upload.Uploader{View: v.view, Store: v.store, Cache: v.cache, Golden: v.golden, Logger: o.Logger, Held: v.follower.Hold.Held, Own: v.author.wrote}
		v.steward = &steward.Steward{View: v.view, Store: v.store, Golden: v.golden, Uploader: v.uploader, Logger: o.Logger}
		v.steward.Load()
		// Peers may call before the hold is set up.
		v.applyFork(v.setting(settingForked))
		err = v.makeLinks(unbounded)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", o.CacheDir, err), v.store.Close())
	}
	if err := v.joinPeers(); err != nil {
		v.tasks.stop()
		return nil, errors.Join(err, v.store.Close())
	}
	v.sources = lookaside.NewSet(lookaside.Options{StateDir: filepath.Join(o.CacheDir, sourcesDir), Open: v.openSource, Logger: o.Logger})
	v.assemble()
	v.startHold()
	if o.VA != "" {
		err = v.startReplica(ctx)
	} else if err = v.startClient(ctx); err != nil {
		err = fmt.Errorf("%s: %w", o.Address, err)
	}
	if err == nil && o.Snapshot != "" {
		err = v.showSnapshot(ctx, o.Snapshot)
	}
	if err != nil {
		_ = v.Close()
		return nil, err
	}
	v.rememberHome()
	v.tasks.start(v.va.dock.Run)
	v.tasks.start(v.watchVA)
	return v, nil
}

// DefaultHost is the name that a host has unless Options give one.
func DefaultHost() string {
	name, _ := os.Hostname()
	name, _, _ = strings.Cut(name, ".")
	return cmp.Or(name[:min(len(name), volume.MaxHost)], "host")
}

// tailSize is about as much of the log as a client would rather read than revalidate.
func (o *Options) tailSize() int64 {
	if o.VA != "" {
		return 0
	}
	return min(o.CacheSize/64, 8<<20)
}

// author is who this host's operations say that they are from. A server puts the user right.
func (o *Options) author() volume.Author {
	if o.VA != "" {
		return volume.Author{Host: o.Host}
	}
	return volume.Author{User: o.Key.User[:min(len(o.Key.User), volume.MaxUser)], Host: o.Host}
}

func (o *Options) complete() error {
	o.DeadAfter = cmp.Or(o.DeadAfter, transport.DeadAfter)
	o.Host = cmp.Or(o.Host, DefaultHost())
	o.CacheSize, o.WholeFileSize = cmp.Or(o.CacheSize, DefaultCacheSize), cmp.Or(o.WholeFileSize, DefaultWholeFileSize)
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	switch {
	case o.VA == "" && (o.Key == nil || o.Volume == "") || o.VA != "" && o.VAKey == nil || o.CacheDir == "":
		return errors.New("a key, a volume and a cache folder are needed")
	case len(o.Host) > volume.MaxHost:
		return fmt.Errorf("the host name is longer than %d bytes; choose a shorter --host", volume.MaxHost)
	case o.CacheSize < MinCacheSize:
		return fmt.Errorf("the cache must be at least %d MiB; raise --cache-size", MinCacheSize>>20)
	}
	return nil
}

// makeLinks makes the links and the VA's dock, and starts nothing.
func (v *Venus) makeLinks(unbounded bool) (err error) {
	o := &v.options
	if v.va, err = newVirtualA(v); err != nil {
		return err
	} else if o.VA != "" {
		return v.linkToReplica(unbounded)
	}
	v.server.Dialer = rpc.Dialer{Address: o.Address, Key: o.Key, Meter: &v.meter, Net: o.Dial, DeadAfter: o.DeadAfter}
	v.server.Volume = o.Volume
	// This is about where revalidating a large cache costs less than the log.
	v.server.MostBehind = cmp.Or(o.mostBehind, 100_000)
	v.follower.Name = fmt.Appendf(nil, "%s%s", []byte(o.Key.Server), o.Volume)
	v.link = remote.NewLink(func(ctx context.Context, patience time.Duration) (remote.Home, error) {
		// A new cache gets one attempt, so that one must not give up early.
		if v.position() == (volume.Position{}) {
			patience = o.DeadAfter
		}
		return v.server.Dial(ctx, patience)
	})
	v.names = v.link
	v.cache.Retain(v.golden, false)
	return v.openCourier()
}

// assemble makes the parts that work in the background, and starts them.
func (v *Venus) assemble() {
	o := &v.options
	v.lister = &names.Lister{View: v.view, Link: v.names, Meter: &v.meter, Sources: v.sources, Thrifty: o.Metered, Start: v.tasks.start}
	v.fetcher = fetch.New(fetch.Options{Cache: v.cache, Sources: v.sources, Peers: v.peers, Link: v.link, Meter: &v.meter, Thrifty: o.Metered, Start: v.tasks.start})
	u := v.uploader
	u.Link, u.Fetcher, u.Yield, u.Policy, u.AwaitPolicy, u.OthersDeliver = v.link, v.fetcher, v.fetcher.Yield, v.steward.Policy, v.steward.AwaitPolicy, v.peers.OwnHostsAreOnline
	v.steward.Link, v.steward.Fetcher = v.link, v.fetcher
	supply := &supply{
		view: v.view, cache: v.cache, lister: v.lister, fetcher: v.fetcher, sources: v.sources, meter: &v.meter, link: v.link, own: v.author.wrote,
		window: min(o.CacheSize/8, 16<<20), wholeFile: min(o.WholeFileSize, o.CacheSize/4),
	}
	if o.Metered {
		supply.window = min(supply.window, 1<<20)
	}
	planner := &prefetch.Planner{
		View: v.view, Cache: v.cache, Names: v.lister, Meter: &v.meter, Thrifty: o.Metered,
		Window: supply.window, Fetch: supply.soon, Start: v.tasks.start,
	}
	v.tree = newTree(v, supply, planner)
	v.tree.files.pinAsked = &v.server.PinAsked
	v.hoard = &hoard.Hoard{Store: v.store, View: v.view, Cache: v.cache, Names: v.lister, Link: v.link, Fetcher: v.fetcher, Describe: supply.describeAll, Logger: o.Logger}
	v.hoard.Everything = func() bool { return v.steward.Policy() == volume.Mobile && !o.Metered && o.Snapshot == "" }

	// Until the hoard has ranked its blocks, they would be the first to go.
	resume := v.cache.Pause()
	v.tasks.start(func(ctx context.Context) {
		_, _ = v.hoard.Walk(ctx, false)
		resume()
		v.hoard.Run(ctx)
	})
	for _, run := range []func(context.Context){v.cache.Run, v.uploader.Run, v.steward.Run, v.tree.files.retry} {
		v.tasks.start(run)
	}
}

// startClient waits for the server as long as it must for a new cache, and for
// a known one just long enough to start fresh on a working link.
func (v *Venus) startClient(ctx context.Context) error {
	known := v.position() != volume.Position{}
	v.tasks.start(func(ctx context.Context) { v.link.Run(ctx, v.follower.Serve) })
	if v.options.Snapshot == "" {
		v.tasks.start(v.keepPinned)
	}
	wait := ctx
	if known {
		var cancel context.CancelFunc
		wait, cancel = context.WithTimeout(ctx, 2*time.Second)
		defer cancel()
	}
	_ = v.link.Changed.Until(wait, func() bool { return v.link.State().Attempts > 0 })
	switch state := v.link.State(); {
	case state.Connected:
		// With its top folder's names a mount is of some use offline from the start.
		brief, cancel := context.WithTimeout(wait, 500*time.Millisecond)
		defer cancel()
		_ = v.lister.ListAlone(brief, volume.Root)
		_ = v.view.Moved.Until(wait, func() bool { return v.position().Seq >= v.greeted.Load() || v.forked() })
	case errors.Is(state.Problem, remote.ErrDenied) && v.holdsOnlyCopies():
		// Only a mount can get them out.
	case errors.Is(state.Problem, remote.ErrRefused):
		return state.Problem
	case !known && state.Problem != nil:
		return fmt.Errorf("%w; check the address, and that cfs serve is running", state.Problem)
	}
	return context.Cause(ctx)
}

func (v *Venus) position() volume.Position {
	v.view.Lock()
	defer v.view.Unlock()
	return v.view.Mirror().Position()
}

// Tree returns the volume's files.
func (v *Venus) Tree() *Tree { return v.tree }

// Close saves whatever is open and lets go of the cache. Pending work stays in it.
func (v *Venus) Close() error {
	err := v.tree.files.publishAll()
	v.tasks.stop()
	return errors.Join(err, v.sources.Close(), v.store.Close())
}
