// Package syncer waits for a host and its home to agree: it syncs, refreshes, forks and merges.
// The uploader and the follower do the moving.
package syncer

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/custody/steward"
	"github.com/caravanfs/caravanfs/venus/internal/follow"
	"github.com/caravanfs/caravanfs/venus/internal/names"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/store"
	"github.com/caravanfs/caravanfs/venus/internal/tree"
	"github.com/caravanfs/caravanfs/venus/internal/upload"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A Home is what differs between a server and a VA, as far as syncing goes.
type Home interface {
	// Patience is how long a sync waits for a home that is out of reach, unless it has a deadline.
	Patience() time.Duration
	// Flush returns once what the home has taken is safe there.
	Flush(context.Context) error
	// KeepBase has the home keep the content of the state that this host has just gone back to.
	KeepBase(context.Context)
	// Show puts a VA to use, also more than once for a visit. It returns a condition that holds once the VA's newest tree is shown.
	Show(context.Context, *dock.Visit) (shown func() bool)
}

// A Syncer is safe for concurrent use. Call Load first.
type Syncer struct {
	Store    *store.Store
	View     *view.View
	Author   *outbox.Author
	Follower *follow.Follower
	Uploader *upload.Uploader
	Steward  *steward.Steward
	Lister   *names.Lister
	Tree     *tree.Tree
	Dock     *dock.Dock
	Home     Home
	// Link leads to where work and content go, and Names to where names come
	// from. They differ only with no server, when the second never fails.
	Link, Names *remote.Link
	// Every is how often to show other hosts' changes. Zero means at once, and less means only on request.
	Every time.Duration
	// Snapshot names the one that is mounted, if any.
	Snapshot string

	// forking is held while a fork begins or ends.
	forking sync.Mutex
	forked  atomic.Bool
}
