// Package backend has all that differs between a volume whose home is a server and
// one that has only a Virtual-A. A mount chooses between the two once, when it opens.
package backend

import (
	"context"
	"errors"
	"log/slog"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/custody/golden"
	"github.com/caravanfs/caravanfs/venus/internal/custody/steward"
	"github.com/caravanfs/caravanfs/venus/internal/follow"
	"github.com/caravanfs/caravanfs/venus/internal/names"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/peers"
	"github.com/caravanfs/caravanfs/venus/internal/store"
	"github.com/caravanfs/caravanfs/venus/internal/syncer"
	"github.com/caravanfs/caravanfs/venus/internal/tree"
	"github.com/caravanfs/caravanfs/venus/internal/upload"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// Parts are those of a cache. The first group is made before a backend, the second by it, and the rest before it starts.
type Parts struct {
	Store    *store.Store
	Cache    *cache.Cache
	View     *view.View
	Author   *outbox.Author
	Follower *follow.Follower
	Golden   *golden.Copies
	Uploader *upload.Uploader
	Steward  *steward.Steward
	Syncer   *syncer.Syncer
	Meter    *transport.Meter
	Logger   *slog.Logger
	Volume   string
	CacheDir string
	Devices  va.Devices
	// Start runs a task until the cache closes.
	Start func(func(context.Context))

	// Link leads to where work and content go, and Names to where names come from.
	Link, Names *remote.Link
	// Peers is nil for a volume that has no server.
	Peers *peers.Group

	Sources *lookaside.Set
	Lister  *names.Lister
	Tree    *tree.Tree
}

// A Backend is a mount's home, and its VA if it has one.
type Backend interface {
	Commands
	syncer.Home
	// Connect starts to follow the log. It needs the home only for a new cache.
	Connect(context.Context) error
	// Dock is idle on a server's volume that has not been given a VA.
	Dock() *dock.Dock
	// WatchVA puts the VA to use whenever it is plugged in.
	WatchVA(context.Context)
	// KeepHistory has the home keep the content of a state on which pending work has come to rest.
	KeepHistory(seq uint64)
	// LearnLog brings here the log that a forked host has stayed behind, if the home cannot just be asked for it.
	LearnLog(context.Context) error
	// HeedDamage stops counting the copies that an audit has found damaged.
	HeedDamage(context.Context) error
	// Describe adds the home and the VA to a status that has all else.
	Describe(*api.Status)
}

// Commands are what users can ask of a backend.
type Commands interface {
	// Identity names the volume whatever address it is reached at, so that edits are not delivered to another.
	Identity() string
	// AttachVA gives a server's volume a new Virtual-A, sealed with the user's key, and connects it.
	AttachVA(context.Context, va.Spec) error
	// ConnectVA returns once the mount shows the newest tree on the VA. Replay goes
	// on in the background. With no device, it looks where the VA was before.
	ConnectVA(ctx context.Context, device string) error
	// DisconnectVA records all that this host has and that fits, writes a checkpoint, and lets go
	// of the VA. It does nothing if the VA is away. The status then says what has stayed behind.
	DisconnectVA(context.Context) error
	// ReplayVA returns once this host has all that the VA has for it, and the VA knows that and has been cleaned.
	ReplayVA(context.Context) error
	// RebuildVA adds what this host has to a VA that replaces a lost one. The first
	// host of the tour makes it, with the old one's size unless another is given.
	// Unless forced, it will not merge two copies of a VA at the cost of a snapshot.
	RebuildVA(ctx context.Context, device string, size int64, force bool) error
	// AddVAHost makes a name that of a host with nothing yet, new or emptied. The
	// other hosts send it the volume as the VA's room allows. Unless forced, it
	// will not give up on a host that has the only copy of something.
	AddVAHost(ctx context.Context, name string, force bool) error
	// RemoveVAHost frees what waited for a host. Force is as for AddVAHost.
	RemoveVAHost(ctx context.Context, name string, force bool) error
}

var errOtherVolume = errors.New("the cache belongs to another volume; choose another --cache")
