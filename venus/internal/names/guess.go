package names

import (
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/mirror"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A first guess takes the link for about this long, and a sure one for surest.
const (
	firstGuess = 100 * time.Millisecond
	surest     = 2 * time.Second
	// walkPause is the longest that a walk through the tree stops between misses.
	walkPause = 5 * time.Second
)

// A walk is a run of misses by programs that read whole folders.
type walk struct {
	at     time.Time
	ahead  int64
	folder []*volume.Node // of the last miss, and those above it
	scope  volume.ID
}

func (l *Lister) guess(d time.Duration, bytesEach int64) int64 {
	if l.Thrifty {
		d /= 8
	}
	return l.Meter.Estimate().In(d) / bytesEach
}

// A search is a run of misses by programs that look names up, as a build does.
type search struct {
	at     time.Time
	misses int64
}

func (l *Lister) entryBytes() int64 {
	if l.Sources.HasDigests() && l.luck.lacking < 0.25 {
		return shortEntryBytes
	}
	return entryBytes
}

// forLookup adds the folders below, since a path that has led here often leads
// on. Once a program has missed in many folders, it adds whole subtrees and
// their neighbours, worth several of the round trips that they may save.
func (l *Lister) forLookup(chain []*volume.Node) remote.Listing {
	const patience, mostTrips = 6, 12
	s := &l.search
	if time.Since(s.at) > walkPause {
		s.misses = 0
	}
	if s.at, s.misses = time.Now(), s.misses+1; s.misses > patience && !l.Thrifty {
		link, scope := l.Meter.Estimate(), chain[0].Parent()
		ahead := min(s.misses/patience, mostTrips) * (link.In(link.RoundTrip) + requestBytes) / l.entryBytes()
		if ahead = min(ahead, 8<<10); scope == volume.Root {
			scope = chain[0].ID
		}
		return remote.Listing{Folders: l.following(chain, scope, ahead), Ahead: int(ahead)}
	}
	listing := alone(chain)
	var known []mirror.Name
	l.View.Read(func(tx *view.Tx) { known, _ = tx.Mirror().Names(chain[0].ID, "", 1) })
	// Having some of its names means that an earlier guess has been here.
	if len(known) == 0 && chain[0].Subdirs > 0 {
		listing.FoldersAhead = int(min(l.guess(firstGuess, folderBytes), 4096))
	}
	return listing
}

// forWalk adds what a depth-first walk reads next, and more of it the longer the walk goes on.
func (l *Lister) forWalk(chain []*volume.Node) remote.Listing {
	const growth = 4
	w := &l.walk
	if time.Since(w.at) > walkPause {
		*w = walk{ahead: min(l.guess(firstGuess, entryBytes), 2048), scope: chain[0].ID}
	} else {
		w.ahead = min(growth*w.ahead+16, l.guess(surest, l.entryBytes()), 32<<10)
		// The walk covers at least all that its misses have in common.
		old := slices.IndexFunc(w.folder, func(n *volume.Node) bool { return n.ID == w.scope })
		if common := slices.IndexFunc(w.folder[max(old, 0):], func(above *volume.Node) bool {
			return slices.ContainsFunc(chain, func(n *volume.Node) bool { return n.ID == above.ID })
		}); common >= 0 {
			w.scope = w.folder[max(old, 0)+common].ID
		}
	}
	w.at, w.folder = time.Now(), chain
	return remote.Listing{Folders: l.following(chain, w.scope, w.ahead), Ahead: int(w.ahead)}
}

// following returns the first folder of chain, and then the unlisted folders
// that come after it within scope, until they hold enough entries.
func (l *Lister) following(chain []*volume.Node, scope volume.ID, enough int64) (folders []volume.ID) {
	l.View.Read(func(tx *view.Tx) { folders = unlistedAfter(tx, chain, scope, enough) })
	return folders
}

func unlistedAfter(tx *view.Tx, chain []*volume.Node, scope volume.ID, enough int64) []volume.ID {
	const mostLooked = 1024
	folders := []volume.ID{chain[0].ID}
	for _, n := range chain {
		if n.ID == scope || len(n.Links) == 0 {
			break
		}
		siblings, _ := tx.Mirror().Names(n.Parent(), n.Links[0].Name, mostLooked)
		for _, name := range siblings {
			if sibling, _ := tx.Mirror().Node(name.ID); sibling != nil && sibling.Entries > 0 {
				if listed, _ := tx.Listed(name.ID); !listed {
					folders, enough = append(folders, name.ID), enough-sibling.Entries
				}
			}
			if enough <= 0 {
				return folders
			}
		}
	}
	return folders
}
