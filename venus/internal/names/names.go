// Package names fills a view with the folders that programs look into, and
// with those that they are about to.
package names

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// What a record costs on the wire, about.
const (
	entryBytes      = 45
	shortEntryBytes = 16
	requestBytes    = 400
	folderBytes     = 14
)

// smallFolder is the most entries that are listed to look one up. Having them
// all answers the next lookups too, and lets the folder be used offline.
const smallFolder = 2000

// A Lister is safe for concurrent use.
type Lister struct {
	View    *view.View
	Link    *remote.Link
	Meter   *transport.Meter
	Sources *lookaside.Set
	// Thrifty says that traffic costs money.
	Thrifty bool
	// Start runs a request apart from the caller, who may give up waiting for it.
	Start func(func(context.Context))
	// Top is the folder that paths start from, unless it is nil.
	Top atomic.Pointer[volume.ID]

	progress wake.Signal
	mu       sync.Mutex
	requests []*request
	walk     walk
	search   search
	luck     luck
	// lookups counts those sent one by one for each large folder.
	lookups map[volume.ID]int64
}

// A request is a listing in flight.
type request struct {
	remote.Listing
	started time.Time
	err     error
}

// Lookup returns the node with a name, or nil if there is none. It also finds
// what no listing shows: the folder of snapshots, and the numbered states in that.
func (l *Lister) Lookup(ctx context.Context, link volume.Link) (*volume.Node, error) {
	if era, ok := volume.ParseEra(link.Name); ok && link.Dir == volume.Snapshots {
		return l.Node(ctx, era.Of(volume.Root))
	}
	n, err := l.listedLookup(ctx, link)
	if n == nil && err == nil && link == (volume.Link{Dir: volume.Root, Name: volume.SnapshotsName}) {
		return l.Node(ctx, volume.Snapshots)
	}
	return n, err
}

// Node returns a record by its id, or nil if there is none.
func (l *Lister) Node(ctx context.Context, id volume.ID) (*volume.Node, error) {
	if n, err := l.View.Node(id); n != nil || err != nil {
		return n, err
	} else if err := l.getAttr(ctx, volume.Link{Dir: id}, false); err != nil {
		return nil, err
	}
	return l.View.Node(id)
}

func (l *Lister) listedLookup(ctx context.Context, link volume.Link) (*volume.Node, error) {
	n, dir, listed, err := l.cached(link)
	switch {
	case listed || dir == nil || err != nil:
		return n, err
	case n != nil:
		if dir.Entries <= smallFolder && l.Link.State().Connected {
			// A folder that a path has led through should work offline too.
			_, _ = l.join([]*volume.Node{dir}, nil, alone)
		}
		return n, nil
	case l.worthListing(dir):
		err = l.list(ctx, dir.ID, l.forLookup)
	default:
		err = l.getAttr(ctx, link, l.Sources.NeedsSHA1())
	}
	if err != nil {
		return nil, err
	}
	n, _, _, err = l.cached(link)
	return n, err
}

func (l *Lister) cached(link volume.Link) (n, dir *volume.Node, listed bool, err error) {
	err = l.View.With(func(tx *view.Tx) error {
		folder, err := tx.Node(link.Dir)
		if !folder.Live() {
			return err
		}
		var errChild, errListed error
		dir = folder
		n, errChild = tx.Child(volume.Link{Dir: dir.ID, Name: link.Name})
		listed, errListed = tx.Listed(dir.ID)
		return errors.Join(errChild, errListed)
	})
	return n, dir, listed, err
}

// worthListing says yes for a large folder once single lookups have cost as
// much time as listing it would.
func (l *Lister) worthListing(dir *volume.Node) bool {
	link := l.Meter.Estimate()
	l.mu.Lock()
	defer l.mu.Unlock()
	if dir.Entries <= smallFolder {
		return true
	}
	if l.lookups == nil {
		l.lookups = map[volume.ID]int64{}
	}
	l.lookups[dir.ID]++
	return l.lookups[dir.ID]*max(link.In(link.RoundTrip), 8*entryBytes) >= dir.Entries*entryBytes
}

func (l *Lister) getAttr(ctx context.Context, link volume.Link, withSHA1 bool) error {
	return l.Link.Do(ctx, func(home remote.Home) error {
		now := l.View.Now()
		page, err := home.GetAttr(ctx, now.Seq, link, withSHA1)
		if err != nil {
			return err
		}
		return l.View.Install(now, page.Nodes, nil)
	})
}

// Path returns a node's path, and fetches the folders above it if need be.
// Without them it returns the part that is known.
func (l *Lister) Path(ctx context.Context, n *volume.Node) (path string, whole bool) {
	var asked volume.ID
	for {
		path, missing := l.View.Path(n)
		if missing.IsZero() || missing == asked || l.getAttr(ctx, volume.Link{Dir: missing}, false) != nil {
			return path, missing.IsZero()
		}
		asked = missing
	}
}

// AddSHA1s returns files with the SHA-1s that the home can supply.
func (l *Lister) AddSHA1s(ctx context.Context, files []*volume.Node) ([]*volume.Node, error) {
	var lacking []volume.ID
	for _, n := range files {
		if n.SHA1 == (content.SHA1{}) && !n.Content.IsHole() {
			lacking = append(lacking, n.ID)
		}
	}
	if len(lacking) == 0 {
		return files, nil
	}
	sums := map[content.Ref]content.SHA1{}
	err := l.Link.Do(ctx, func(home remote.Home) (err error) {
		now := l.View.Now()
		for ids := range slices.Chunk(lacking, 8192) {
			if err != nil || !home.Has(transport.SHA1) {
				break
			}
			err = home.Validate(ctx, now.Seq, ids, nil, true, func(page remote.Page) error {
				for _, n := range page.Nodes {
					sums[n.Content] = n.SHA1
				}
				return l.View.Install(now, page.Nodes, nil)
			})
		}
		return err
	})
	files = slices.Clone(files)
	for i, n := range files {
		if sum, ok := sums[n.Content]; ok {
			files[i] = n.Clone()
			files[i].SHA1 = sum
		}
	}
	return files, err
}

// List returns once all of a folder's names are in the view.
func (l *Lister) List(ctx context.Context, dir volume.ID) error { return l.list(ctx, dir, l.forWalk) }

// ListAlone is List without guessing what comes next.
func (l *Lister) ListAlone(ctx context.Context, dir volume.ID) error { return l.list(ctx, dir, alone) }

func alone(chain []*volume.Node) remote.Listing {
	return remote.Listing{Folders: []volume.ID{chain[0].ID}}
}

// state also returns the folder and those above it.
func (l *Lister) state(dir volume.ID) (listed bool, chain []*volume.Node, err error) {
	l.View.Read(func(tx *view.Tx) {
		if listed, err = tx.Listed(dir); !listed && err == nil {
			chain = tx.Ancestors(dir)
		}
	})
	return len(chain) == 0 || chain[0].Deleted, chain, err
}

func (l *Lister) list(ctx context.Context, dir volume.ID, plan func(chain []*volume.Node) remote.Listing) error {
	var r *request
	for {
		progress := l.progress.Next()
		listed, chain, err := l.state(dir)
		if listed {
			return err
		}
		if r, err = l.join(chain, r, plan); err != nil {
			return err
		}
		select {
		case <-progress:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// join returns a request that may bring the first folder of chain, in flight
// or new. It fails if the one that the caller was waiting for has.
func (l *Lister) join(chain []*volume.Node, waiting *request, plan func([]*volume.Node) remote.Listing) (*request, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if waiting != nil && waiting.err != nil {
		return nil, waiting.err
	}
	for _, r := range l.requests {
		if r.Folders[0] == chain[0].ID || r.Ahead > 0 && slices.ContainsFunc(chain, func(n *volume.Node) bool { return slices.Contains(r.Folders, n.ID) }) {
			return r, nil
		}
	}
	r := &request{Listing: plan(chain), started: time.Now()}
	r.WithSHA1, r.AbbreviateFrom = l.Sources.NeedsSHA1(), l.abbreviateFrom()
	l.requests = append(l.requests, r)
	l.Start(func(ctx context.Context) { l.run(ctx, r) })
	return r, nil
}

func (l *Lister) run(ctx context.Context, r *request) {
	err := l.Link.Do(ctx, func(home remote.Home) error {
		now, complete := l.View.Now(), false
		err := home.List(ctx, now.Seq, r.Listing, func(page remote.Page) error {
			defer l.progress.Raise()
			complete = complete || slices.Contains(page.Listed, r.Folders[0])
			if err := l.complete(ctx, home, now.Seq, page); err != nil {
				return err
			}
			return l.View.Install(now, page.Nodes, page.Listed)
		})
		if err == nil && !complete {
			err = errors.New("the server left a listing unfinished")
		}
		return err
	})
	l.mu.Lock()
	r.err = err
	l.requests = slices.DeleteFunc(l.requests, func(other *request) bool { return other == r })
	// Time spent waiting for the link is no pause.
	if r.Ahead > 0 && r.started.Sub(l.walk.at) < walkPause {
		l.walk.at = time.Now()
	}
	if r.started.Sub(l.search.at) < walkPause {
		l.search.at = time.Now()
	}
	l.mu.Unlock()
	l.progress.Raise()
}
